"""Which model suits a state."""

import math
from collections.abc import Iterator

import torch
from scipy.special import chdtri

from neuralfe.mcmc.chains import Chains
from neuralfe.mcmc.minima import Wells
from neuralfe.models.base import Model
from neuralfe.models.gaussian import Gaussian, moments
from neuralfe.models.registry import MODELS
from neuralfe.runtime.budget import Budget
from neuralfe.training.likelihood import UPDATES, Learner

_EXACT = 0.995  # An overlap that leaves a further model nothing to gain.
_ADDED = 8  # The most components beyond those that descent has found.
_ASTRAY = 1e-12  # The chance of so far a sample in a Gaussian well, below which a chain lies in none.
_MOSTLY_COVERED = 0.5


def best_model(chains: Chains, end: int, wells: Wells | None, budget: Budget) -> Learner:
    """Trains each candidate briefly, and takes the one of least cross-entropy.

    They share the chains, so each begins with samples that the ones before have improved.
    """
    agree = chains.run.ranks.agree
    for _ in range(3):
        chains.move()
    learners = []
    for model, fraction in _candidates(chains, end, wells):
        learners.append(learner := Learner(_agreed(model, chains), chains))
        learner.round(moves=0)
        if agree(learner.fit.overlap > _EXACT):
            return learner
        if model.flexible:
            learner.train(budget.part(fraction), UPDATES["pilot"])
    for learner in learners:
        learner.round(moves=0)
    return learners[agree(min(range(len(learners)), key=lambda index: _promise(learners[index])))]


def _promise(learner: Learner) -> float:
    """ln Z + KL(π‖q) at the end of training, which halves a network's divergence at least, and leaves a Gaussian's."""
    now = float(learner.weigh_chains().clamp(max=learner.fit.log_z + 30).mean())
    return now if isinstance(learner.model, Gaussian) else min(now, (now + learner.fit.log_z) / 2)


def _candidates(chains: Chains, end: int, wells: Wells | None) -> Iterator[tuple[Model, float]]:
    """Each with its fraction of the time that is left."""
    system = chains.system
    if wells is not None and (len(wells.centres) > 1 or wells.hidden.any()):
        yield _mixture(chains, end, wells), 0.25
    kinds = MODELS if system.model is None else [system.model]
    kinds = [kind for kind in kinds if chains.run.ranks.agree(kind.suits_state(system, end, chains.x))]
    for index, kind in enumerate(kinds):
        yield kind.fitted(system, end, chains.x), 1 / (len(kinds) - index)


def _mixture(chains: Chains, end: int, wells: Wells) -> Gaussian:
    """A component in each well, and a wide one. Descent cannot rest at a wall or a cusp, so chains that the mixture
    neglects get components too, shaped like the nearest well's.
    """
    centre, root = moments(chains.x[len(chains) // 2 :])
    centres, roots = torch.cat([wells.centres.to(centre), centre[None]]), torch.cat([wells.roots.to(root), root[None]])
    for _ in range(_ADDED + 1):
        mixture = Gaussian(chains.system, end, len(centres)).to(chains.x.device).placed(centres, roots)
        near = mixture.distances(chains.x)[:-1].min(0)
        stray = near.values > chdtri(chains.system.dim, _ASTRAY)
        if not 0 < stray.double().mean() < _MOSTLY_COVERED:
            break
        lowest = chains.state["energy"].masked_fill(~stray, math.inf).argmin()
        centres = torch.cat([chains.x[lowest][None].to(centres), centres])
        roots = torch.cat([roots[near.indices[lowest]][None], roots])
    for _ in range(2):
        draws = Learner(mixture, chains).draw(4096)
        mixture.reweight(draws.x, draws.log_weights)
    return mixture


def _agreed(model: Model, chains: Chains) -> Model:
    """The first rank's."""
    if chains.run.ranks.size == 1:
        return model
    layout, tensors = chains.run.ranks.agree((model.layout, {k: v.cpu() for k, v in model.state_dict().items()}))
    model = type(model)(model.system, model.end, **layout)
    model.load_state_dict(tensors)
    return model.to(chains.run.device)
