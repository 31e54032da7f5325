"""Models of a system's ends, kept and saved as a sampler."""

from collections.abc import Mapping
from typing import Any, Self

from torch import nn

from neuralfe.dynamics.kernel import Switch
from neuralfe.errors import one_of
from neuralfe.models.base import Model
from neuralfe.models.mixture import Mixture
from neuralfe.models.registry import MODELS
from neuralfe.samplers.sampler import Sampler
from neuralfe.systems.problem import Problem


class LearnedStart(Sampler):
    """A `Model` for each end that needs one. Its paths begin at the model's draws, and may take no step at all."""

    KERNEL = "models"  # In checkpoints.

    def __init__(self, system: Problem, models: Mapping[int, Model]) -> None:
        super().__init__(Switch(system), kind="transport")
        self.hold(models)

    def hold(self, models: Mapping[int, Model]) -> None:
        self.models = nn.ModuleDict({str(end): model for end, model in models.items()})
        described = [{"end": end, "name": model.name, "layout": model.layout} for end, model in models.items()]
        self.architecture = {"kernel": self.KERNEL, "steps": 1, "start_map": "identity", "models": described}

    @classmethod
    def rebuilt(cls, system: Problem, architecture: Mapping[str, Any]) -> Self:
        """With placeholders for all its tensors."""
        known: list[type[Model] | None] = [*MODELS, Mixture, system.model]
        kinds = {kind.name: kind for kind in known if kind is not None}
        return cls(
            system,
            {
                part["end"]: kinds[one_of("The checkpoint's model", part["name"], kinds)](
                    system, part["end"], **part["layout"]
                )
                for part in architecture["models"]
            },
        )

    def model_at(self, end: int) -> Model | None:
        model = dict(self.models.items()).get(str(end))
        return model if isinstance(model, Model) else None

    @property
    def description(self) -> str:
        names = dict.fromkeys(model.name for model in self.models.values() if isinstance(model, Model))
        return f"learned density ({', '.join(names)})"
