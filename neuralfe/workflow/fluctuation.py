"""ΔF by the fluctuation theorem, for protocols under which each path has its own λ."""

import dataclasses
from typing import Any

import torch
from torch import Tensor

from neuralfe.controls.fluctuation import FluctuationSampler
from neuralfe.dynamics.wandering import FluctuationKernel
from neuralfe.equilibrium.scout import Survey
from neuralfe.errors import InputError, positive, whole
from neuralfe.result import Result
from neuralfe.runtime.run import Device
from neuralfe.systems.alchemical import System
from neuralfe.systems.fields import lam_scale
from neuralfe.systems.random_protocols import RandomProtocol
from neuralfe.training.paths import PathSource
from neuralfe.training.preparation import stable_steps
from neuralfe.workflow.estimation import USUAL_PATHS, light_survey, measure, request_for
from neuralfe.workflow.measurement import Observable
from neuralfe.workflow.opening import open_run

_PILOT_PATHS = 256
# The weights' variance is finite if λ starts wider than the process scatters it, and the second end's law is narrower.
_WIDENING, _NARROWING = 2.0, 0.8


def fluctuation_theorem(
    system: System,
    *,
    paths: int = USUAL_PATHS,
    steps: int | None = None,
    spread: float | None = None,
    observable: Observable | None = None,
    seed: int | None = None,
    device: Device = None,
) -> Result:
    """ΔF between the ends of `between`, from forward and reversed paths under a feedback or a noisy protocol.

    The theorem relates densities in x and λ, so λ starts with the standard deviation `spread` about its first end; left
    out, a pilot run chooses that. `mean_work` is the theorem's work, divergence term included. The other arguments are
    those of `jarzynski`.
    """
    run = open_run(system, None, seed, device)
    if not isinstance(system, System) or not isinstance(system.protocol, RandomProtocol):
        raise InputError(
            "fluctuation_theorem() is for a FeedbackProtocol or a NoisyProtocol. With one λ(t) for all paths the theorem "
            "is Crooks's relation: jarzynski() runs both directions, and work_figure() plots it."
        )
    system.protocol.check(system, derivatives=True)
    spread = None if spread is None else positive("spread", spread)
    steps = None if steps is None else whole("steps", steps, 2)
    sampler = _sampler(system, 1, system.between, 1.0, 1.0)
    request = request_for(sampler, run, paths, None, observable)
    survey = light_survey(system, run)
    sampler = _piloted(system, survey, steps or stable_steps(survey, 256, 16384, sampler.kernel), spread)
    result = measure(sampler.to(run.device), survey, run.budget, request, "fluctuation theorem")
    spreads = {"spread": sampler.kernel.spreads[0].tolist()}
    return dataclasses.replace(result, sampler=None, diagnostics=result.diagnostics | spreads)


@torch.no_grad()
def _piloted(system: System, survey: Survey, steps: int, spread: float | None) -> FluctuationSampler:
    """Fits the laws of λ at the two ends to where paths of a pilot run take it."""
    narrowest = 0.01 * lam_scale(system)

    def arrivals(centres: Tensor, width: Tensor, reverse: bool = False) -> tuple[Tensor, Tensor]:
        pilot = _sampler(system, steps, centres, width, width).to(survey.run.device)
        lam = PathSource(pilot, survey, "pilot").draw(_PILOT_PATHS, reverse=reverse).last["lam"].double().cpu()
        if not lam.isfinite().all():
            raise InputError("λ runs away, or is NaN, on some paths. Use more steps, or bound the protocol's rate.")
        return survey.run.team.agree((lam.mean(0), lam.std(0)))

    first = system.between[0]
    if spread is None:
        centres = torch.stack([first, arrivals(system.between, narrowest)[0]])
        width = torch.maximum(_WIDENING * arrivals(centres, narrowest / 16, reverse=True)[1], narrowest)
    else:
        width = torch.full_like(first, spread)
    last, scatter = arrivals(system.between, width)
    return _sampler(system, steps, torch.stack([first, last]), width, _NARROWING * scatter)


def _sampler(system: System, steps: int, centres: Tensor, *widths: Any) -> FluctuationSampler:
    spreads = torch.stack([torch.as_tensor(width).expand(centres.shape[1:]) for width in widths])
    return FluctuationSampler(FluctuationKernel(system, steps, centres, spreads))
