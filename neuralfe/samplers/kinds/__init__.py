"""The kinds of sampler. Checkpoints hold these names."""

from neuralfe.samplers.kinds.base import Kind
from neuralfe.samplers.kinds.bridge import Bridge, Flow
from neuralfe.samplers.kinds.guided import Guided
from neuralfe.samplers.kinds.level import Level
from neuralfe.samplers.kinds.physical import Escorted, Functional, Physical
from neuralfe.samplers.kinds.underdamped import Pairs, Rotors

# Asked for guided steps, `design` takes the first kind that `replaces_guided`.
KINDS: dict[str, Kind] = {
    "physical": Physical(),
    "functional": Functional(),
    "escort": Escorted(),
    "switch": Flow(),
    "bridge": Bridge(),
    "guided": Guided(),
    "rotors": Rotors(),
    "pairs": Pairs(),
    "level": Level(),
}
