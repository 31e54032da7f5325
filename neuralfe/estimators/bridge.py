"""Bridge sampling: ln Z of one or more states, from draws of one model q and from Markov chains in each state π.

With w = e^{−βV}/q, and for any cap c (Meng and Wong, Statistica Sinica 6, 831),

    Z = c·E_q[w/(w + c)] / E_π[c/(w + c)].

The draws measure the part of Z whose weights lie below c, and the chains the fraction of Z that this part is. Both
terms are bounded. Sums are kept for a ladder of caps, so no sample is stored.
"""

import math

import numpy as np

from neuralfe.result import Array, Estimate

CAPS = 4.0 ** np.arange(-2, 9)  # Over the first guess of Z.
_MOST_TOTALS, _BURN_IN = 256, 0.25
_NORMAL_REACH = 1.96  # The 97.5th percentile.


class BridgeSums:
    """`guess`, (states,), is a rough ln Z. It moves the error, and not the mean.

    Sample i of a batch is in group i % `groups`. A chain jumps only to draws of its own group, so groups are
    independent, and every error is the scatter between them. The chains come in two sets with unlike starts.
    """

    def __init__(self, guess: Array, groups: int) -> None:
        self.guess, self.groups, self.count, self.chains = guess, groups, 0, 0
        self.draws = np.zeros((len(CAPS), len(guess), groups))
        self.heaviest = np.full(len(guess), -np.inf)  # The largest ln w of any draw.
        self.probed = np.zeros(len(guess))  # The part of Z above the cap, by umbrella sampling.
        # Rounds so far, and running totals of the means of c/(w + c) and w⁴/(w + c)⁴, (2, caps, states, sets, groups).
        self._totals = [(0, np.zeros((2, len(CAPS), len(guess), 2, groups)))]

    @property
    def rounds(self) -> int:
        return self._totals[-1][0]

    def add_draws(self, log_weights: Array) -> None:
        """(states, draws)."""
        weights = self._weights(log_weights).reshape(len(self.guess), -1, self.groups)
        self.draws += np.stack([(weights / (weights + cap)).sum(1) for cap in CAPS])
        self.count += log_weights.shape[1]
        self.heaviest = np.maximum(self.heaviest, log_weights.max(1))

    def add_chains(self, log_weights: Array) -> None:
        """One round's, (visits, states, chains), with the first set of chains before the second."""
        weights = self._weights(log_weights).reshape(len(log_weights), len(self.guess), 2, -1, self.groups)
        terms = np.stack([cap / (weights + cap) for cap in CAPS])
        below = np.stack([terms.mean((1, 4)), np.square(np.square(1 - terms)).mean((1, 4))])
        if len(self._totals) == _MOST_TOTALS + 1:
            self._totals = self._totals[::2]
        self._totals.append((self.rounds + 1, self._totals[-1][1] + below))
        self.chains = log_weights.shape[2]

    def _weights(self, log_weights: Array) -> Array:
        return np.exp(np.minimum(log_weights - self.guess[:, None], 300.0))

    def below(self) -> Array:
        """The chains' means of c/(w + c) after their burn-in, (caps, states, sets, groups)."""
        return self._means(_BURN_IN, 1.0)[0]

    def halves(self) -> Array:
        """`below`, for each half of that time."""
        middle = (1 + _BURN_IN) / 2
        return np.stack([self._means(_BURN_IN, middle)[0], self._means(middle, 1.0)[0]])

    def _means(self, begin: float, end: float) -> Array:
        (first, before), (last, after) = (
            min(self._totals, key=lambda total: abs(total[0] - fraction * self.rounds)) for fraction in (begin, end)
        )
        return np.maximum((after - before) / max(last - first, 1), 1e-300)

    def log_z(self, cap: int, below: Array | None = None) -> Array:
        """ln Z plus each group's part in its error, to first order, (states, groups). `below` is (states, groups)."""
        draws = np.maximum(self.draws[cap] * self.groups / self.count, 1e-300)
        below = self.below()[cap].mean(1) if below is None else below
        above, under = draws.mean(1, keepdims=True), below.mean(1, keepdims=True)
        return self.guess[:, None] + np.log(CAPS[cap] * above / under) + draws / above - below / under

    def best_cap(self) -> int:
        """Bennett's choice: c/Z is the number of draws over that of the chains' independent samples.

        It is the largest weights that matter, and there chains stay longest, so their samples are counted cautiously.
        """
        shift = float((self.log_z(2).mean(1) - self.guess).mean())
        wanted = math.log(self.count / (self.chains * max(self.rounds / 8, 1) ** 0.5)) + shift
        return int(np.abs(np.log(CAPS) - wanted).argmin())

    def shared(self, cap: int) -> float:
        """How many draws, or samples of the chains, could have come from the other side; the fewest over the states.

        It is divided by the part of Z that lies above the cap, since only that part needs the two to meet.
        """
        below = self.below().mean((2, 3))
        sides = np.minimum(self.draws.sum(2), below * self.chains * self.rounds * (1 - _BURN_IN))
        return float((sides[: cap + 1].max(0) / np.maximum(1 - below[cap], 1 / self.count)).min())

    def held(self, cap: int) -> Array:
        """The part of Z that the chains hold above the cap, (states,)."""
        return self._means(_BURN_IN, 1.0)[1, cap].mean((1, 2))

    def allowance(self, cap: int, relaxations: float) -> Array:
        """The error that stands for `unreached`, (states,).

        The mass above the largest of many samples has about an exponential law, and only lowers the estimate. Its mean
        is too small for an SD: a 95% interval should reach that law's 97.5th percentile, at ln 40 times the mean.
        """
        return math.log(40) / _NORMAL_REACH * self.unreached(cap, relaxations)

    def unreached(self, cap: int, relaxations: float) -> Array:
        """The fraction of Z that is expected in weights which the samples have not reached, (states,)."""
        return self.beyond(cap) + self.unfilled(cap, relaxations)

    def beyond(self, cap: int) -> Array:
        """The part of `unreached` above the largest weight w of the draws.

        N draws and n chains are samples of the mixture m = (Nq + nπ)/(N + n), which has 1/(N + n + 1) of its mass above
        their largest (Wilks, Ann. Math. Stat. 12, 91). There π/m is (N + n)/(n + NZ/w), which leaves 1/(n + NZ/w) of π.
        """
        return 1 / (self.chains + self.count * np.exp(np.minimum(self.log_z(cap).mean(1) - self.heaviest, 0.0)))

    def unfilled(self, cap: int, relaxations: float) -> Array:
        """The part of `unreached` above the cap, where only local moves lead.

        A part H of Z that chains hold there after so many `relaxations` stands for H/`filled`. That is taken to be
        there, or what was `probed` if it is more; and all but H of it is unreached.
        """
        held = self.held(cap)
        return np.log1p((np.maximum(held / filled(relaxations), self.probed) - held) / self.below()[cap].mean((1, 2)))


def filled(relaxations: float) -> float:
    """The mean of 1 − e^{−t} after the burn-in: how full a place is that chains began outside of."""
    elapsed = max(relaxations, 1e-3)
    return 1 - (math.exp(-_BURN_IN * elapsed) - math.exp(-elapsed)) / ((1 - _BURN_IN) * elapsed)


def uncancelled(log_weights: Array) -> float:
    """The part of an unreached fraction of Z that stays in ΔF, from ln(w/Z) of the heaviest draws, (states, draws).

    Two states that share their draws miss the same places. One that holds a fraction m of the first Z holds m·r of the
    second, where r is the ratio of the weights there, so ΔF is off by m·|1 − r|. This is its root mean square, over the
    larger of the two fractions, at the draws that lie nearest to such places.
    """
    if len(log_weights) == 1:
        return 1.0
    with np.errstate(invalid="ignore"):
        gaps = np.nan_to_num(np.abs(log_weights[0] - log_weights[1]), nan=np.inf)
    return math.sqrt(np.square(np.expm1(-gaps)).mean())


def over_groups(values: Array) -> Estimate:
    """The mean of independent groups' values, (groups,), and its standard error."""
    return Estimate(float(values.mean()), float(values.std(ddof=1)) / math.sqrt(len(values)))
