"""Free-energy differences from learned, exactly reweighted paths."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from neuralfe.version import __version__

if TYPE_CHECKING:
    from neuralfe import losses as losses
    from neuralfe.errors import InputError as InputError
    from neuralfe.files.results import load_result as load_result
    from neuralfe.plots.work import work_figure as work_figure
    from neuralfe.posteriors.posterior import Posterior as Posterior
    from neuralfe.result import Result as Result
    from neuralfe.samplers.ansatz import Basis as Basis
    from neuralfe.samplers.checkpoints import load as load
    from neuralfe.samplers.sampler import Sampler as Sampler
    from neuralfe.systems.alchemical import System as System
    from neuralfe.systems.black_box import black_box as black_box
    from neuralfe.systems.coordinate import CoordinateSystem as CoordinateSystem
    from neuralfe.systems.functional import PathFunctional as PathFunctional
    from neuralfe.systems.protocols import ODEProtocol as ODEProtocol
    from neuralfe.systems.random_protocols import FeedbackProtocol as FeedbackProtocol
    from neuralfe.systems.random_protocols import NoisyProtocol as NoisyProtocol
    from neuralfe.systems.starts import Samples as Samples
    from neuralfe.systems.state import State as State
    from neuralfe.workflow.analyze import analyze as analyze
    from neuralfe.workflow.anneal import anneal as anneal
    from neuralfe.workflow.ansatz import fit_ansatz as fit_ansatz
    from neuralfe.workflow.bayes_factor import bayes_factor as bayes_factor
    from neuralfe.workflow.compare import compare as compare
    from neuralfe.workflow.estimate import estimate as estimate
    from neuralfe.workflow.fluctuation import fluctuation_theorem as fluctuation_theorem
    from neuralfe.workflow.free_energy import free_energy as free_energy
    from neuralfe.workflow.integration import thermodynamic_integration as thermodynamic_integration
    from neuralfe.workflow.jarzynski import jarzynski as jarzynski
    from neuralfe.workflow.merge import merge as merge
    from neuralfe.workflow.pde import solve_pde as solve_pde
    from neuralfe.workflow.protocol_learning import learn_protocol as learn_protocol
    from neuralfe.workflow.simulate import Paths as Paths
    from neuralfe.workflow.simulate import simulate as simulate
    from neuralfe.workflow.train import train as train

# Names load on first use, so that the command line can start without torch.
_HOMES = {
    "Basis": "samplers.ansatz",
    "CoordinateSystem": "systems.coordinate",
    "FeedbackProtocol": "systems.random_protocols",
    "InputError": "errors",
    "NoisyProtocol": "systems.random_protocols",
    "ODEProtocol": "systems.protocols",
    "PathFunctional": "systems.functional",
    "Paths": "workflow.simulate",
    "Posterior": "posteriors.posterior",
    "Result": "result",
    "Sampler": "samplers.sampler",
    "Samples": "systems.starts",
    "State": "systems.state",
    "System": "systems.alchemical",
    "analyze": "workflow.analyze",
    "anneal": "workflow.anneal",
    "bayes_factor": "workflow.bayes_factor",
    "black_box": "systems.black_box",
    "compare": "workflow.compare",
    "estimate": "workflow.estimate",
    "fit_ansatz": "workflow.ansatz",
    "fluctuation_theorem": "workflow.fluctuation",
    "free_energy": "workflow.free_energy",
    "jarzynski": "workflow.jarzynski",
    "learn_protocol": "workflow.protocol_learning",
    "load": "samplers.checkpoints",
    "load_result": "files.results",
    "merge": "workflow.merge",
    "simulate": "workflow.simulate",
    "solve_pde": "workflow.pde",
    "thermodynamic_integration": "workflow.integration",
    "train": "workflow.train",
    "work_figure": "plots.work",
}
__all__ = [*_HOMES, "__version__"]


def __getattr__(name: str) -> Any:
    if name == "losses":
        return import_module("neuralfe.losses")
    if name not in _HOMES:
        raise AttributeError(f"module 'neuralfe' has no attribute {name!r}")
    return getattr(import_module(f"neuralfe.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
