"""Trains the sampler in checkpoints/example1. Counts are fixed, so the seed makes the same one again."""

import argparse
from pathlib import Path

import neuralfe as nfe
from neuralfe.catalog import built_in

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path(__file__).resolve().parents[2] / "checkpoints" / "example1")
sampler = nfe.train(built_in("example1").system, seed=1)
sampler.save(parser.parse_args().out, overwrite=True)
print(nfe.estimate(sampler, seed=2))
