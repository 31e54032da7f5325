"""Results as JSON, a posterior's draws beside them, and profiles as CSV."""

import dataclasses
import json
import math
import os
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy

from neuralfe.errors import InputError
from neuralfe.result import Average, Estimate, Profile, Result, WeightedSamples
from neuralfe.runtime.storage import as_plain, read_versioned, write_atomically
from neuralfe.version import __version__

FORMAT_VERSION = 1
DRAWS = "draws.safetensors"


def as_text(result: Result, **extra: Any) -> str:
    content = {"format_version": FORMAT_VERSION, "version": __version__, **extra, **as_plain(result)}
    return json.dumps(as_plain(content), indent=2, allow_nan=False)


def save_result(result: Result, path: Path, settings: dict[str, Any]) -> None:
    write_atomically(path, as_text(result, settings=settings).encode())


def save_draws(samples: WeightedSamples, path: Path) -> None:
    """Under "weights", and "0/name", "1/name" and so on."""
    arrays = {f"{index}/{name}": value for index, (name, value) in enumerate(samples.x.items())}
    arrays = {
        name: np.ascontiguousarray(np.asarray(value)) for name, value in (arrays | {"weights": samples.weights}).items()
    }
    write_atomically(path, safetensors.numpy.save(arrays))


def _load_draws(file: Path) -> WeightedSamples:
    import torch

    try:
        arrays = safetensors.numpy.load(file.read_bytes())
        weights = arrays.pop("weights")
        named = sorted((int(key.partition("/")[0]), key.partition("/")[2], value) for key, value in arrays.items())
        if (
            not named
            or any(value.shape[:1] != weights.shape for _, _, value in named)
            or not 0.99 < weights.sum() < 1.01
        ):
            raise ValueError("its weights do not fit its draws")
        return WeightedSamples({name: torch.tensor(value) for _, name, value in named}, torch.tensor(weights))
    except (safetensors.SafetensorError, KeyError, ValueError, TypeError) as error:
        raise InputError(f"{file} is damaged ({error}). Restore it, or delete it to read the result alone.") from None


def load_result(path: str | os.PathLike[str]) -> Result:
    """The result in a `result.json`, or in the folder that holds one; with a posterior's draws, if they are there."""
    file = Path(path) / "result.json" if Path(path).is_dir() else Path(path)
    content = read_versioned(file, "result", FORMAT_VERSION)
    try:
        result = _from_plain(content)
        has_draws = bool(result.diagnostics.get("parameters")) and file.with_name(DRAWS).is_file()
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{file} is damaged, or is no result ({error!r}). Restore it, or run again.") from None
    return dataclasses.replace(result, samples=_load_draws(file.with_name(DRAWS))) if has_draws else result


def _from_plain(content: dict[str, Any]) -> Result:
    def number(value: float | None, null: float) -> float:
        return null if value is None else float(value)

    def arrays(part: dict[str, Any]) -> dict[str, Any]:
        return {name: np.array(values, dtype=float)[()] for name, values in part.items()}

    low, high = content["interval"]
    return Result(
        delta_f=number(content["delta_f"], math.nan),
        stderr=number(content["stderr"], math.inf),
        interval=(number(low, -math.inf), number(high, math.inf)),
        weight_sd=number(content["weight_sd"], math.inf),
        warnings=tuple(content["warnings"]),
        cross_checks={
            name: Estimate(number(check["delta_f"], math.nan), number(check["stderr"], math.inf))
            for name, check in content["cross_checks"].items()
        },
        profile=content["profile"] and Profile(**arrays(content["profile"])),
        average=content["average"] and Average(**arrays(content["average"])),
        **{name: content[name] for name in ("reliable", "method", "paths", "ess_fraction", "seed", "unit")},
        **{name: content[name] for name in ("energy_evaluations", "diagnostics", "mean_work")},
    )


def save_profile(profile: Profile, path: Path) -> None:
    names = ["at"] if profile.at.ndim == 1 else [f"at_{index}" for index in range(profile.at.shape[1])]
    table = np.column_stack([profile.at, profile.delta_f, profile.stderr]).tolist()
    lines = [",".join([*names, "delta_f", "stderr"]), *(",".join(map(repr, row)) for row in table)]
    write_atomically(path, "\n".join([*lines, ""]).encode())
