"""Trains the sampler in checkpoints/example2. It trains by the clock, so no two runs are quite alike."""

import argparse
from pathlib import Path

import neuralfe as nfe
from neuralfe.catalog import built_in

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path(__file__).resolve().parents[2] / "checkpoints" / "example2")
folder = parser.parse_args().out
sampler = nfe.train(built_in("example2").system, seconds=60, seed=1)
sampler.save(folder, overwrite=True)
print(nfe.estimate(sampler, seed=2))
