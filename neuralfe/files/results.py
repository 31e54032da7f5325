"""Results as JSON, and profiles as CSV."""

import dataclasses
import json
import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from neuralfe.errors import InputError
from neuralfe.files.atomic import write_atomically
from neuralfe.result import Average, Estimate, Profile, Result
from neuralfe.version import __version__

FORMAT_VERSION = 1
_IN_MEMORY_ONLY = ("samples", "record", "sampler")


def as_plain(value: Any) -> Any:
    """`value` in the types of strict JSON. Infinity and NaN become null."""
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value) if field.name not in _IN_MEMORY_ONLY]
        return {name: as_plain(getattr(value, name)) for name in names}
    if isinstance(value, dict):
        return {key: as_plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return as_plain(value.tolist())
    if isinstance(value, list | tuple):
        return [as_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def read_versioned(path: Path, what: str, newest: int) -> dict[str, Any]:
    """A JSON object whose `format_version` this release knows."""
    try:
        content = json.loads(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"There is no {what} at {path}. Check the path.") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is truncated or damaged ({error}). Restore the {what}, or make it again.") from None
    version = content.get("format_version") if isinstance(content, dict) else None
    if not isinstance(version, int) or version < 1:
        raise InputError(f"{path} has no format_version, so it is no {what} of neuralfe. Check the path.")
    if version > newest:
        raise InputError(
            f"{path} has format version {version}, newer than this release reads ({newest}). Upgrade neuralfe."
        )
    return content


def as_text(result: Result, **extra: Any) -> str:
    content = {"format_version": FORMAT_VERSION, "version": __version__, **extra, **as_plain(result)}
    return json.dumps(as_plain(content), indent=2, allow_nan=False)


def save_result(result: Result, path: Path, settings: dict[str, Any]) -> None:
    write_atomically(path, as_text(result, settings=settings).encode())


def load_result(path: str | os.PathLike[str]) -> Result:
    """The result in a `result.json`, or in the folder that holds one."""
    file = Path(path) / "result.json" if Path(path).is_dir() else Path(path)
    content = read_versioned(file, "result", FORMAT_VERSION)
    try:
        return _from_plain(content)
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{file} is damaged, or is no result ({error!r}). Restore it, or run again.") from None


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
