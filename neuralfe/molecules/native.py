"""kernel.c as a shared library. It is built once for all molecules, in a second or two, and kept on disk."""

import ctypes
import functools
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import torch

_SOURCE = Path(__file__).with_name("kernel.c")
_FLAGS = ["-O3", "-shared", "-fPIC", "-fno-math-errno", "-fno-strict-aliasing", "-w"]


@functools.cache
def evaluator() -> Callable[..., int]:
    """The function `evaluate` of kernel.c. Raises OSError where it cannot be built."""
    flags = _FLAGS + (["-mavx2", "-mfma"] if torch.backends.cpu.get_cpu_capability().startswith("AVX") else [])
    # The name holds all that the library is made from, so that machines may share a home folder.
    recipe = repr((_SOURCE.read_bytes(), flags, platform.system(), platform.machine(), platform.libc_ver()))
    name = f"kernel-{hashlib.sha256(recipe.encode()).hexdigest()[:16]}.so"
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "neuralfe"
        library = _load(folder / name, flags)
    except (OSError, RuntimeError):  # No home folder, or one that cannot be written.
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
            library = _load(Path(scratch) / name, flags)
    library.evaluate.argtypes = [ctypes.c_int64, ctypes.c_int, ctypes.c_int, *[ctypes.c_void_p] * 7]
    return library.evaluate


def _load(path: Path, flags: list[str]) -> ctypes.CDLL:
    if not path.is_file():
        compiler = shlex.split(os.environ.get("CC", "")) or list(filter(shutil.which, ("cc", "gcc", "clang")))[:1]
        if not compiler:
            raise OSError("there is no C compiler. Install GCC or Clang")
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
            built = Path(scratch) / path.name
            command = [*compiler, *flags, "-o", str(built), str(_SOURCE), "-lm"]
            outcome = subprocess.run(command, capture_output=True, text=True, errors="replace")
            if outcome.returncode:
                raise OSError(f"{compiler[0]} failed: {outcome.stderr.strip()[:200]}")
            built.replace(path)
    return ctypes.CDLL(str(path))
