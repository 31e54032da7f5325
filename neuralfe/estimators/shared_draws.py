"""ln Z of several states from the same draws of one model, joined to each state's chains by Bennett's ratio.

With w = e^{−βV}/q, and for any cap c,

    Z = E_q[c w/(c + w)] / E_π[c/(c + w)].

The draws measure the part of Z whose weights lie below c, and the chains the fraction that this part is. Bennett's
choice is c = Z × draws/(independent samples of the chains). Sums are kept for a ladder of caps, so no draw is stored.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from neuralfe.result import Array, Estimate

RUNGS = np.arange(0.0, 12.0, 2.0)  # ln(c/Z)


@dataclass(frozen=True)
class LogZ:
    """(states,) and (states, states)."""

    values: Array
    covariance: Array

    def combined(self, signs: Array) -> Estimate:
        return Estimate(float(signs @ self.values), math.sqrt(max(float(signs @ self.covariance @ signs), 0.0)))


class SharedDraws:
    """`guess`, (states,), is a rough ln Z. It moves the error, and not the mean."""

    def __init__(self, guess: Array) -> None:
        self.guess, self.count = guess, 0
        self.sums = np.zeros((len(RUNGS), len(guess)))
        self.products = np.zeros((len(RUNGS), len(guess), len(guess)))

    def add(self, log_weights: Array) -> None:
        """(states, draws)."""
        weights = np.exp(np.clip(log_weights - self.guess[:, None], -60, 60))
        capped = weights / (1 + weights * np.exp(-RUNGS)[:, None, None])
        self.count += weights.shape[1]
        self.sums += capped.sum(2)
        self.products += np.einsum("rin,rjn->rij", capped, capped)

    def join(self, other: "SharedDraws") -> None:
        self.count += other.count
        self.sums, self.products = self.sums + other.sums, self.products + other.products

    def best_rung(self, samples: float) -> int:
        """For so many independent samples of each state."""
        return int(abs(RUNGS - math.log(self.count / samples)).argmin())

    def ess(self, rung: int) -> Array:
        return self.sums[rung] ** 2 / self.products[rung].diagonal()

    def below_cap(self, chains: Array, rung: int) -> Array:
        """Each chain's mean of c/(c + w), (states, chains), from its ln w, (states, moves, chains)."""
        return expit(RUNGS[rung] + self.guess[:, None, None] - chains).mean(1)

    def log_z(self, chains: Array, rung: int) -> LogZ:
        """`chains` is ln w along independent chains in each state, (states, moves, chains)."""
        means, below = self.sums[rung] / self.count, self.below_cap(chains, rung) + 1e-300
        covariance = (self.products[rung] / self.count / np.outer(means, means) - 1) / (self.count - 1)
        scatter = (below / below.mean(1, keepdims=True)).var(1, ddof=1) / below.shape[1]
        return LogZ(self.guess + np.log(means) - np.log(below.mean(1)), covariance + np.diag(scatter))
