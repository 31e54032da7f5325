"""A few values by which a saved sampler or result knows its system again."""

import math
from typing import Any

import torch

from neuralfe.systems.probes import near_start
from neuralfe.systems.problem import Problem

POINTS = 4


def probe_points(system: Problem) -> torch.Tensor:
    """Flat configurations, (POINTS, dim), up to several widths from the start."""
    reach = torch.tensor([1.0, 3.0, 8.0, 20.0]).to(system.examples)[:, None]
    return (system.examples[:1] + reach * (near_start(system, POINTS) - system.examples[:1])).cpu()


@torch.no_grad()
def fingerprint(system: Problem, points: torch.Tensor) -> dict[str, Any]:
    """What defines ΔF, in plain values. An energy that is not finite is None."""
    x = points.to(system.examples)
    lams = (system.between[0], system.between.mean(0), system.between[1])
    values = system.identifying_values(x, lams)
    return {
        "shape": list(system.shape),
        "beta": system.beta,
        "between": system.between.flatten().tolist(),
        "energy": [value if math.isfinite(value) else None for value in torch.cat(values).tolist()],
    }


def difference(saved: dict[str, Any], present: dict[str, Any]) -> str | None:
    """In words, the first thing in which two fingerprints differ."""
    for name in ("shape", "beta", "between", "energy"):
        old, new = ([part[name]] if name == "beta" else part[name] for part in (saved, present))
        sizes = sorted(abs(value) for value in old if value is not None) or [0.0]
        slack = 1e-5 * sizes[len(sizes) // 2]
        if len(old) != len(new):
            return f"its {name} was {old}, and is now {new}"
        for one, other in zip(old, new, strict=True):
            if one != other and (None in (one, other) or not math.isclose(one, other, rel_tol=1e-5, abs_tol=slack)):
                if name == "energy":
                    return f"at a test point its energy or coordinate was {one}, and is now {other}"
                return f"its {name} was {saved[name]}, and is now {present[name]}"
    return None
