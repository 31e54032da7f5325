"""Which model suits a state."""

import math
from collections.abc import Iterator, Sequence
from itertools import chain

import torch
from scipy.special import chdtri
from torch import Tensor

from neuralfe.bridge.trainer import Trainer, fit
from neuralfe.mcmc.modes import Modes
from neuralfe.mcmc.wells import Well, are_few, weighty
from neuralfe.models.autoregressive import Autoregressive
from neuralfe.models.base import Model
from neuralfe.models.field import Field
from neuralfe.models.gaussian import Gaussian, moments
from neuralfe.models.mixture import Mixture
from neuralfe.models.registry import MODELS
from neuralfe.runtime.budget import Budget
from neuralfe.systems.graph import LARGE

_EXACT = 0.995  # An overlap that leaves a further model nothing to gain.
_LATE = 0.95  # One that is enough when the time for choosing has run out.
_FAIR = 0.5
_ADDED = 8  # The most components beyond those that descent has found.
_ASTRAY = 1e-12  # The chance of so far a sample in a Gaussian well, below which a chain lies in none.
_NEAR, _PLENTY = 0.03, 2048  # Also, the samples that a first regression of a large state would like.
_NUMBERS = 2**22
_FITTING = 2e-3  # The seconds of a job, for each coordinate, that leave time to fit and train networks.
_MOST = 0.4  # Of the chains.


def best_model(trainer: Trainer, modes: Modes, budget: Budget, *incumbents: Model) -> Model:
    """The first candidate that is nearly exact; or else the best of those that training can improve.

    Where several are left, each is trained briefly. They share the trainer, so each begins with samples that the ones
    before have improved.
    """
    tried: dict[Model, float] = {}
    for model in chain(_candidates(trainer, modes), incumbents):
        if model.landmarks is not None:
            trainer.anchor(model.landmarks)
        trainer.round(model, moves=0)
        if trainer.fit.overlap > (_EXACT if budget.used(0, 1) < 1 else _LATE):
            return model
        tried[model], spare = trainer.fit.overlap, trainer.spare
        if model.system.dim > LARGE and not model.flexible and (spare is None or trainer.fit.divergence < spare[1]):
            trainer.spare = model, trainer.fit.divergence
    # Gaussians are worth training if they fit fairly already, or if a network has so many inputs that it may overfit.
    dense = any(model.layout.get("dense") for model in tried)
    rivals = [m for m in tried if m.flexible and (dense or tried[m] > _FAIR or not isinstance(m, Gaussian))]
    rivals = rivals or [max(tried, key=tried.__getitem__)]
    for done, rival in enumerate(rivals if len(rivals) > 1 else ()):
        trainer.round(rival, moves=0)
        tried[rival] = fit(rival, trainer, budget.part(1 / (len(rivals) - done))).overlap
    # A network that has overfitted suits the chains, and yet draws next to nothing like them.
    # Without forces that happens to any, since random steps give it few distinct points.
    leading = max(tried[rival] for rival in rivals)
    overfits = dense or (leading > _FAIR and not trainer.target.system.has_forces)
    sound = [rival for rival in rivals if not overfits or tried[rival] >= leading / (30 if dense else 2)]
    best = min(sound, key=lambda rival: _promise(rival, trainer))
    if len(rivals) > 1 or best is not model:
        trainer.round(best, moves=0)
    return best


@torch.no_grad()
def _promise(model: Model, trainer: Trainer) -> float:
    """KL(π‖q) at the end of training, which leaves a Gaussian's, and takes a network's down to a third at least."""
    x, log_p, weights = trainer.points[-1]
    now = float(weights @ (trainer.log_mixture(log_p) - model.log_prob(x)).nan_to_num(30.0).clamp(-30, 30))
    return now if isinstance(model, Gaussian) else min(now, now / 3)


def _candidates(trainer: Trainer, modes: Modes) -> Iterator[Model]:
    """A first fit calls the energy, so its samples are rationed."""
    system, end, sizes = trainer.target.system, trainer.target.ends[0], trainer.target.sizes
    if system.model is not None:
        yield system.model.fitted(system, end, modes.samples)
        return
    x = modes.samples[: int(min(max(sizes.evaluations / 50, 32), 4096)) if system.has_forces else 4096]
    wells = weighty(modes.wells)
    # One narrow well may outweigh a wide region that has no minimum of its own, and that holds most samples.
    beside = len(wells) == 1 and wells[0].squares(x).median() > chdtri(system.dim, _ASTRAY)
    if beside or (len(wells) > 1 and are_few(wells)):
        yield _mixture(trainer, wells, x)
    elif len(wells) == 1:
        yield Gaussian(system, end).to(x.device).placed(wells[0].centre[None], wells[0].root[None])
    for kind in MODELS:
        fitting = kind.fitting_evaluations * system.dim * system.force_price
        slow = issubclass(kind, Autoregressive) and _FITTING * system.dim > (trainer.run.seconds or math.inf)
        if (
            fitting < sizes.evaluations / (8 if system.dim > LARGE else 20)
            and not (slow and system.dim > LARGE)
            and kind.suits_state(system, end, x)
        ):
            model = kind.fitted(system, end, x)
            yield (
                Mixture.split(model, x)
                if type(model) is Autoregressive and not model.complete and system.dim <= LARGE
                else model
            )
            if system.dim > LARGE and isinstance(model, Autoregressive):  # There is time to train only one.
                return
            # A first regression would overfit so few samples, so draws of the Gaussian fitted to forces are added.
            lacking = (_PLENTY if kind is Field else 8 * min(system.dim, 128) + 128) - len(x.unique(dim=0))
            if kind in (Gaussian, Field) and system.geometry().euclidean and lacking > 0 and _is_near(trainer, model):
                x = torch.cat([x, model.sample(min(lacking, _NUMBERS // system.dim), trainer.generator)[0]])
            elif isinstance(model, Field) and trainer.fit.overlap < _FAIR:
                yield from model.by_moments(x)


def _is_near(trainer: Trainer, model: Model) -> bool:
    """Whether coordinates are few, or each adds little to the variance of ln w at the model's latest draws."""
    assert trainer.latest is not None
    low, high = trainer.latest.log_weights[0].quantile(trainer.latest.log_q.new_tensor([0.16, 0.84]))
    return model.system.dim <= LARGE or bool((high - low).square() / 4 < _NEAR * model.system.dim)


def _mixture(trainer: Trainer, wells: Sequence[Well], x: Tensor) -> Gaussian:
    """A component in each well, and a wide one. Descent may rest badly at a wall or a cusp, so samples that the mixture
    neglects get components too, shaped like the nearest well's.
    """
    target, chains = trainer.target, trainer.chains[0]
    centre, root = moments(x)
    centres = torch.stack([*(well.centre.double() for well in wells), centre])
    roots = torch.stack([*(well.root for well in wells), root])
    for _ in range(_ADDED + 1):
        mixture = Gaussian(target.system, target.ends[0], len(centres)).to(x.device).placed(centres, roots)
        near = mixture.distances(chains.x)[:-1].min(0)
        stray = near.values > chdtri(target.system.dim, _ASTRAY)
        if not 0 < stray.double().mean() < _MOST:
            break
        lowest = chains.state["energy"].masked_fill(~stray, math.inf).argmin()
        centres = torch.cat([chains.x[lowest][None].to(centres), centres])
        roots = torch.cat([roots[near.indices[lowest]][None], roots])
    draws = target.draw(mixture, max(target.sizes.draws // 2, 8 * len(centres)), chains.generator)
    mixture.reweight(draws.x, draws.log_weights[0])
    return mixture
