"""The ratio of two evidences."""

import math
from dataclasses import dataclass

from neuralfe.errors import InputError
from neuralfe.result import Result, from_to, with_error

# The least ln B of each grade (Kass and Raftery, J. Am. Stat. Assoc. 90, 773).
_GRADES = ((5.0, "very strong"), (3.0, "strong"), (1.0, "positive"), (0.0, "slight"))


@dataclass(frozen=True)
class BayesFactor:
    """`log_factor` is ln B = ln Z of the first model less that of the second. `interval` is its 95% interval."""

    log_factor: float
    stderr: float
    interval: tuple[float, float]
    reliable: bool
    warnings: tuple[str, ...]

    @property
    def verdict(self) -> str:
        """The grade that the whole interval reaches."""
        low, high = self.interval
        if not self.reliable:
            return "no verdict, since an evidence is not reliable"
        if low <= 0 <= high:
            return "neither model is favoured, within the error"
        grade = next(name for least, name in _GRADES if min(abs(low), abs(high)) >= least)
        return f"{grade} evidence for the {'first' if low > 0 else 'second'} model"

    def __str__(self) -> str:
        head = f"ln B = {with_error(self.log_factor, self.stderr)}  ({'reliable' if self.reliable else 'NOT RELIABLE'})"
        lines = [head, f"  95% interval: {from_to(*self.interval)}", f"  {self.verdict}"]
        return "\n".join([*lines, *(f"! {warning}" for warning in self.warnings)])


def bayes_factor(first: Result, second: Result) -> BayesFactor:
    """From the results of two models of the same data. Their errors are taken to be independent."""
    sides = []
    for name, result in (("first", first), ("second", second)):
        if not (isinstance(result, Result) and result.diagnostics.get("absolute")):
            raise InputError(f"{name} is not the result of one model. Give free_energy(posterior) for each.")
        beta, (low, high) = result.diagnostics["beta"], result.interval
        sides.append([beta * result.stderr, beta * (high - result.delta_f), beta * (result.delta_f - low)])
    (error, below, above), (other_error, other_below, other_above) = sides
    log_factor = first.log_z - second.log_z
    return BayesFactor(
        log_factor,
        math.hypot(error, other_error),
        (log_factor - math.hypot(below, other_above), log_factor + math.hypot(above, other_below)),
        first.reliable and second.reliable,
        (*(f"First: {text}" for text in first.warnings), *(f"Second: {text}" for text in second.warnings)),
    )
