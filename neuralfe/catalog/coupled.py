"""Systems whose coordinates act on each other, each with an exact ln Z."""

from neuralfe.catalog import coupled_physics as physics
from neuralfe.catalog import coupled_statistics as statistics
from neuralfe.catalog.target import Target

SUITE: dict[str, Target] = {
    "phi4-ladder": physics.Phi4Ladder(),
    "frenkel-kontorova": physics.FrenkelKontorova(),
    "angle-chain": physics.AngleChain(),
    "dyson-gas": physics.DysonGas(),
    "jointed-chain": physics.JointedChain(),
    "gaussian-mixture": statistics.GaussianMixture(),
    "regression": statistics.Regression(),
    "noisy-walk": statistics.NoisyWalk(),
    "path-integral": physics.PathIntegral(),
    "shells": statistics.Shells(),
    "egg-box": statistics.EggBox(),
    "bent-chain": statistics.BentChain(),
    "group-means": statistics.GroupMeans(),
}
