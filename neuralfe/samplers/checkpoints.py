"""Samplers on disk: `checkpoint.json`, and the safetensors file that it names.

The tensors go first, under a name made from their content, and the JSON is replaced last. Whenever a writer is killed,
the folder holds a whole checkpoint. Reading one runs no code and imports nothing.
"""

import hashlib
import json
import os
import re
import secrets
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import nn

from neuralfe.errors import InputError
from neuralfe.runtime.ranks import leads
from neuralfe.runtime.storage import as_plain, read_versioned, write_atomically
from neuralfe.samplers.architecture import Architecture
from neuralfe.samplers.learned_start import LearnedStart
from neuralfe.samplers.sampler import Sampler
from neuralfe.systems.fingerprint import difference, fingerprint, probe_points
from neuralfe.systems.problem import Problem
from neuralfe.version import __version__

FORMAT_VERSION = 1
INDEX = "checkpoint.json"
TENSORS = re.compile(r"sampler-[0-9a-f]{16}\.safetensors")
_POINTS = "fingerprint.points"


def save(sampler: Sampler, folder: str | os.PathLike[str], overwrite: bool = False) -> None:
    if sampler.architecture is None:
        raise InputError("Only a sampler from train() or free_energy() can be saved. This one is quickly made again.")
    if not leads():
        return
    folder, system = Path(folder), sampler.system
    identity = sampler.progress.setdefault("identity", secrets.token_hex(8))
    if (folder / INDEX).exists() and not overwrite and not _is_earlier_state(folder, sampler):
        raise InputError(f"{folder} already holds another checkpoint. Choose another folder, or pass overwrite=True.")
    folder.mkdir(parents=True, exist_ok=True)
    points = probe_points(system)
    tensors = {name: value.detach().cpu().contiguous().clone() for name, value in sampler.state_dict().items()}
    content = safetensors.torch.save(tensors | {_POINTS: points.contiguous()})
    name = _name_of(content)
    index = {
        "format_version": FORMAT_VERSION,
        "version": __version__,
        "tensors": name,
        "system": {"name": system.name, "duration": system.duration, "fingerprint": fingerprint(system, points)},
        "blueprint": sampler.architecture,
        "progress": sampler.progress | {"identity": identity},
        "history": sampler.history,
    }
    is_new = not (folder / name).exists()
    write_atomically(folder / name, content)
    try:
        write_atomically(folder / INDEX, json.dumps(as_plain(index), indent=1).encode())
    except OSError:
        if is_new:  # Nothing names them, and the disk may be full.
            (folder / name).unlink()
        raise
    for old in folder.iterdir():
        if TENSORS.fullmatch(old.name) and old.name != name:
            old.unlink()


def load(folder: str | os.PathLike[str], system: Problem, *, control: nn.Module | None = None) -> Sampler:
    """The sampler that `sampler.save(folder)` wrote, for the same `system`.

    One that was trained with a user's `control` needs a module of the same kind, and fills it with the saved values.
    """
    return _rebuilt(folder, system, control, same=True)


def load_neighbour(folder: str | os.PathLike[str], system: Problem, control: nn.Module | None = None) -> Sampler:
    """What was learned on another system, in a sampler that serves only as `start_from`."""
    return _rebuilt(folder, system, control, same=False)


def _rebuilt(folder: str | os.PathLike[str], system: Problem, control: nn.Module | None, same: bool) -> Sampler:
    if not isinstance(system, Problem):
        raise InputError(f"system is a {type(system).__name__}; give the System that the checkpoint was trained on.")
    index = read_index(folder)
    try:
        tensors = _read_tensors(Path(folder), index["tensors"])
        points = tensors.pop(_POINTS)
        if same:
            _check_system(folder, index["system"], points, system)
        described = index["blueprint"]
        _check_control(folder, described.get("own_control", False), control)
        with torch.random.fork_rng(devices=[]):
            if described["kernel"] == LearnedStart.KERNEL:
                sampler: Sampler = LearnedStart.rebuilt(system, described)
            elif (described["kernel"] == "functional") == system.has_equilibrium:
                raise InputError(f"Of this system and the one in {folder}, only one is a PathFunctional. Train afresh.")
            else:
                sampler = Architecture(**described).build(system, control)
        sampler.progress = dict(index["progress"])
        sampler.history = [
            {key: float("nan" if v is None else v) for key, v in row.items()} for row in index["history"]
        ]
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError(f"The checkpoint in {folder} is damaged ({error!r}). Restore it, or train again.") from None
    if not same and not isinstance(sampler, LearnedStart):  # The kernel's λ and steps are this system's.
        tensors |= {f"kernel.{name}": value for name, value in sampler.kernel.named_buffers(recurse=False)}
    shapes = {name: value.shape for name, value in sampler.state_dict().items()}
    if shapes != {name: value.shape for name, value in tensors.items()}:
        remedy = (
            "Give a control with the same layers." if control else "Declare the system as it was then, or train again."
        )
        if not same and not control:
            raise InputError(f"The sampler in {folder} is for configurations of another shape or kind. Train afresh.")
        raise InputError(f"The tensors in {folder} do not fit the sampler that it describes. {remedy}")
    sampler.load_state_dict(tensors)
    return sampler


def read_index(folder: str | os.PathLike[str]) -> dict[str, Any]:
    return read_versioned(Path(folder) / INDEX, "checkpoint", FORMAT_VERSION)


def _name_of(content: bytes) -> str:
    return f"sampler-{hashlib.sha256(content).hexdigest()[:16]}.safetensors"


def _is_earlier_state(folder: Path, sampler: Sampler) -> bool:
    try:
        saved = read_index(folder)["progress"]
        return saved["identity"] == sampler.progress["identity"] and saved["updates"] <= sampler.progress["updates"]
    except (InputError, KeyError, TypeError):
        return False


def _read_tensors(folder: Path, name: str) -> dict[str, torch.Tensor]:
    if not TENSORS.fullmatch(name) or not (folder / name).is_file():
        raise InputError(f"The checkpoint in {folder} lacks its tensors, {name!r}. Copy the whole folder.")
    content = (folder / name).read_bytes()
    if _name_of(content) != name:
        raise InputError(f"{folder / name} is truncated or damaged. Restore the checkpoint, or train again.")
    return safetensors.torch.load(content)


def _check_system(folder: str | os.PathLike[str], saved: dict[str, Any], points: torch.Tensor, system: Problem) -> None:
    before = saved["fingerprint"]
    if tuple(before["shape"]) != system.shape:
        found: str | None = f"its configurations had shape {tuple(before['shape'])}, and now have {system.shape}"
    elif saved["duration"] != system.duration:
        found = f"its duration was {saved['duration']}, and is now {system.duration}"
    else:
        found = difference(before, fingerprint(system, points))
    if found:
        raise InputError(
            f"The checkpoint in {folder} was trained on a different system: {found}. Load it with the system that it "
            "was made for, or train a new sampler."
        )


def _check_control(folder: str | os.PathLike[str], own_control: bool, control: nn.Module | None) -> None:
    if own_control and control is None:
        raise InputError(
            f"The checkpoint in {folder} was trained with your own control, whose code it does not hold. Build that "
            "module, and pass it: neuralfe.load(folder, system, control=module), or --control FILE.py:NAME."
        )
    if control is not None and not own_control:
        raise InputError(f"The checkpoint in {folder} has a built-in network. Leave `control` out.")
