"""The models that are tried on a state, in order, unless its system brings one of its own."""

from neuralfe.models.autoregressive import Autoregressive
from neuralfe.models.base import Model
from neuralfe.models.field import Field
from neuralfe.models.gaussian import Gaussian
from neuralfe.models.staples import Staples
from neuralfe.models.washboard import Washboard

MODELS: list[type[Model]] = [Gaussian, Field, Washboard, Staples, Autoregressive]
