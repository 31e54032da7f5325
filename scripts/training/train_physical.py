"""Trains the paper's control and start in checkpoints/example1-physical and checkpoints/example2-physical."""

import argparse
from pathlib import Path

import neuralfe as nfe
from neuralfe.catalog import built_in

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path(__file__).resolve().parents[2] / "checkpoints")
folder = parser.parse_args().out
for name in ("example1", "example2"):
    system = built_in(name).system
    sampler = nfe.train(system, kind="physical", objective="cross-entropy", steps=64, seconds=14, seed=0)
    sampler.save(folder / f"{name}-physical", overwrite=True)
    print(nfe.estimate(sampler, paths=20_000, seed=1))
