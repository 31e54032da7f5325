"""The package's C files as shared libraries. Each is built on first use, in a second or two, and kept on disk."""

import ctypes
import functools
import hashlib
import logging
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path

import torch

_HEADER = Path(__file__).with_name("vectors.h")
_FLAGS = ["-O3", "-shared", "-fPIC", "-fno-math-errno", "-fno-strict-aliasing", "-w"]


def library(source: Path, *, wide: bool = False) -> ctypes.CDLL:
    """Raises OSError where it cannot be built. A `wide` one works with sixteen lanes too."""
    capability = torch.backends.cpu.get_cpu_capability()
    flags = _FLAGS + (["-mavx2", "-mfma"] if capability.startswith("AVX") else [])
    flags += ["-mavx512f", "-mavx512dq", "-mavx512vl"] if wide and capability == "AVX512" else []
    # The name holds all that the library is made from, so that machines may share a home folder.
    texts = source.read_bytes(), _HEADER.read_bytes()
    recipe = repr((texts, flags, platform.system(), platform.machine(), platform.libc_ver()))
    name = f"{source.stem}-{hashlib.sha256(recipe.encode()).hexdigest()[:16]}.so"
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "neuralfe"
        return _load(source, folder / name, flags)
    except (OSError, RuntimeError):  # No home folder, or one that cannot be written.
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
            return _load(source, Path(scratch) / name, flags)


@functools.cache
def optional_library(source: Path) -> ctypes.CDLL | None:
    """A `wide` one, for work that can also be done without it."""
    try:
        return library(source, wide=True)
    except OSError as error:
        logging.getLogger(__name__).info("Running without %s, several times more slowly: %s", source.name, error)
        return None


def _load(source: Path, path: Path, flags: list[str]) -> ctypes.CDLL:
    if not path.is_file():
        compiler = shlex.split(os.environ.get("CC", "")) or list(filter(shutil.which, ("cc", "gcc", "clang")))[:1]
        if not compiler:
            raise OSError("there is no C compiler. Install GCC or Clang")
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
            built = Path(scratch) / path.name
            command = [*compiler, *flags, "-I", str(_HEADER.parent), "-o", str(built), str(source), "-lm"]
            outcome = subprocess.run(command, capture_output=True, text=True, errors="replace")
            if outcome.returncode:
                raise OSError(f"{compiler[0]} failed: {outcome.stderr.strip()[:200]}")
            built.replace(path)
    return ctypes.CDLL(str(path))
