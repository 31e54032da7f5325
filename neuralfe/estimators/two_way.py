"""What the work of both directions shows: Bennett's estimate, and whether to trust it. Everything is in kT."""

import math

import numpy as np

from neuralfe.estimators.bennett import acceptance, bennett
from neuralfe.estimators.correlation import correlation, half_width
from neuralfe.estimators.crooks import Slope, crooks_slope
from neuralfe.estimators.one_way import Direction, Verdict, advice, error_to_span, holding
from neuralfe.result import Array

_FEWEST_SHARED = 4.0  # Independent paths in the overlap. With fewer, the error exceeds about kT/2 and is no guide.
_MISFIT = 3.5
_SIGN_REMEDY = (
    "If the files hold minus the reverse work, as pmx's do, add --reverse-negated (in Python, pass -reverse); "
    "if you gave that flag, drop it."
)


class _Fit:
    """Bennett's estimate for one reading of the reverse work, and how well Crooks's relation then holds."""

    def __init__(self, forward: Direction, reverse: Direction, reverse_work: Array) -> None:
        self.bennett = bennett(forward.work, reverse_work)
        self.shared = self.bennett.overlap / (1 / forward.count + 1 / reverse.count)
        mirrored = -reverse_work[reverse_work < np.inf]
        low, high = float(mirrored.min()), float(mirrored.max())
        self.meet = max(low, forward.lowest) <= min(high, forward.highest) + forward.rounding
        constant = self.meet and forward.constant and reverse.constant
        self.slope = (
            Slope(math.nan, 0.0) if constant else crooks_slope(forward.work, reverse_work, self.bennett.delta_f)
        )
        inefficiency = np.average(
            [forward.correlation.cautious, reverse.correlation.cautious], weights=[reverse.count, forward.count]
        )
        self.misfit = self.slope.misfit / math.sqrt(inefficiency)
        self.overlaps = self.meet and self.shared > min(1.0, forward.count / 4, reverse.count / 4)


def two_way(forward: Direction, reverse: Direction) -> Verdict:
    """Bennett's estimate, with its error widened where successive paths are correlated."""
    fit = _Fit(forward, reverse, reverse.work)
    delta_f, stderr = fit.bennett.delta_f, fit.bennett.stderr
    offset = delta_f - math.log(forward.count / reverse.count)
    weights = [acceptance(side.work - side.sign * offset)[0] for side in (forward, reverse)]
    parts = [(float(side.var() / side.mean() ** 2) / len(side), correlation(side)) for side in weights]
    plain = sum(variance for variance, _ in parts)
    inefficiency = sum(variance * series.inefficiency for variance, series in parts) / plain if plain else 1.0
    stderr *= math.sqrt(inefficiency)
    half = max(half_width(*parts), 1.96 * stderr)
    interval = delta_f - half, delta_f + half

    checks = forward.estimates(reverse) | reverse.estimates(forward)
    bounds = checks["Jarzynski forward"].delta_f, checks["Jarzynski reverse"].delta_f
    wrong_sign, turned = _sign_faults(forward, reverse, fit)
    conflicts = wrong_sign or _crooks_faults(forward, reverse, fit, stderr)
    apart = [] if wrong_sign else _overlap_faults(forward, reverse, fit, inefficiency)
    if conflicts or apart:
        interval = holding(interval, *bounds, *turned)
    if wrong_sign or not fit.overlaps:
        interval = holding(interval, forward.mean, -reverse.mean)
        stderr = max(stderr, error_to_span(delta_f, interval))
    spread = math.hypot(checks["Jarzynski forward"].stderr, checks["Jarzynski reverse"].stderr)
    return Verdict(
        delta_f=delta_f,
        stderr=stderr,
        interval=interval,
        weight_sd=max(float(side.std() / side.mean()) for side in weights),
        faults=conflicts + apart + forward.faults() + reverse.faults(),
        notes=forward.notes() + reverse.notes(),
        checks=checks,
        diagnostics={
            "overlap": fit.bennett.overlap,
            "dissipation_kT": (forward.mean + reverse.mean) / 2,
            "crooks_slope": fit.slope.value,
            "crooks_misfit": fit.misfit,
            "direction_gap": (bounds[0] - bounds[1]) / spread if spread else 0.0,
            **forward.diagnostics(),
            **reverse.diagnostics(),
        },
    )


def _gaussian_misfit(forward: Direction, reverse: Direction, cycle: float) -> float:
    """For Gaussian work the mean works add up to the variance. How far `cycle` is from that, in standard errors.

    This sees a wrong sign sooner than the slope does. It is 0 where the work does not look Gaussian.
    """
    sides = forward, reverse
    scatter = sum(side.variance**2 / side.independent for side in sides)
    skewed = any(side.skewness**2 > 9 * 6 / side.independent for side in sides)
    if skewed or forward.constant or (forward.variance - reverse.variance) ** 2 >= 9 * 2 * scatter:
        return 0.0
    noise = math.sqrt(scatter / 2 + sum(side.variance / side.independent for side in sides))
    return abs(cycle - (forward.variance + reverse.variance) / 2) / noise


def _sign_faults(forward: Direction, reverse: Direction, fit: _Fit) -> tuple[list[str], list[float]]:
    """The fault, if the reverse work seems to have the wrong sign, and ΔF with that sign turned."""
    cycle, turned_cycle = forward.mean + reverse.mean, forward.mean - reverse.mean
    gaussian_misfit = _gaussian_misfit(forward, reverse, cycle)
    if fit.overlaps and fit.misfit < 2.5 and gaussian_misfit < 3:
        return [], []
    turned = _Fit(forward, reverse, np.where(reverse.work < np.inf, -reverse.work, np.inf))
    evidence = fit.misfit**2 - turned.misfit**2
    if evidence > 0 and (turned_misfit := _gaussian_misfit(forward, reverse, turned_cycle)) < 3:
        evidence = max(evidence, gaussian_misfit**2 - turned_misfit**2)
    noise = math.sqrt(sum(side.variance / side.independent for side in (forward, reverse)))
    gaussian_cycle = (forward.variance + reverse.variance) / 2
    few = min(forward.independent, reverse.independent) < 5
    if cycle < -(10 if few else 4) * noise - forward.rounding and turned_cycle > -4 * noise - forward.rounding:
        seen = (
            f"The mean forward and reverse work add up to {cycle:.3g} kT, but the second law forbids a sum below zero."
        )
    elif turned.overlaps and turned.misfit < 3 and (evidence > 7 or not (fit.overlaps or few)):
        seen = "The two directions do not fit Crooks's relation as given, but do with the reverse work's sign turned."
    elif not (fit.overlaps or few) and abs(turned_cycle - gaussian_cycle) < min(
        abs(cycle - gaussian_cycle) / 4, gaussian_cycle / 2
    ):
        seen = (
            f"The two directions do not overlap. Their spread suggests means {gaussian_cycle:.3g} kT apart; they are "
            f"{cycle:.3g} kT apart as given, and {turned_cycle:.3g} kT with the reverse work's sign turned."
        )
    else:
        return [], []
    return [f"{seen} The reverse work probably has the wrong sign, and then ΔF is wrong. {_SIGN_REMEDY}"], [
        turned.bennett.delta_f
    ]


def _crooks_faults(forward: Direction, reverse: Direction, fit: _Fit, stderr: float) -> list[str]:
    if fit.misfit > _MISFIT:
        slope = f"has the slope {fit.slope.value:.3g} in βW, not 1" if fit.meet else "is not βW − βΔF"
        return [
            f"The two directions break Crooks's relation: ln(p_F/p_R) {slope} ({fit.misfit:.1f} standard errors off). "
            "ΔF cannot be trusted, and more paths will not help. Check the unit and the temperature, that both "
            f"directions start in equilibrium, and that one protocol is the other run backwards. {_SIGN_REMEDY}"
        ]
    for side in forward, reverse:
        # Jarzynski's equality bounds the chance of a work ζ below ΔF by e^(−ζ).
        deficit = side.sign * fit.bennett.delta_f - side.lowest
        if deficit - 3 * stderr > math.log(side.count / 1e-3):
            return [
                f"Value {int(side.work.argmin()) + 1:,} of the {side.name} work lies {deficit:.3g} kT below that "
                f"direction's ΔF, which chance allows in fewer than one data set in 1,000. Either that run is faulty, "
                "or it found a state that the other direction misses, and then ΔF is wrong. Look at that run; if it "
                f"is sound, equilibrate the other end for longer and {advice(2 * side.count)}."
            ]
    return []


def _overlap_faults(forward: Direction, reverse: Direction, fit: _Fit, inefficiency: float) -> list[str]:
    shared = fit.shared / inefficiency
    scarce = min(forward.independent, reverse.independent) < 2 * _FEWEST_SHARED  # Reported as too few paths.
    if (fit.meet and shared >= _FEWEST_SHARED) or (scarce and fit.bennett.overlap > 0.5):
        return []
    overlap = fit.bennett.overlap
    if fit.overlaps:
        seen = f"The two directions barely overlap (overlap {overlap:.2g}, or {shared:.1f} independent paths in common)"
    else:
        seen = "The forward work and minus the reverse work do not overlap"
        cycle = max(abs(forward.mean + reverse.mean), 2 * math.pi)
        overlap = math.sqrt(2 * math.pi / cycle) * math.exp(-cycle / 8)  # That of Gaussian work so far apart.
    needed = max(5 * _FEWEST_SHARED * inefficiency / max(overlap, 1e-300), 2 * min(forward.count, reverse.count))
    return [
        f"{seen}. The data bracket ΔF but do not fix it. Switch more slowly or in stages; at this speed, "
        f"{advice(needed)} in each direction."
    ]
