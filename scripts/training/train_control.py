"""Trains the paper's control and start on any system, and estimates with them. Copy it to change more.

python scripts/training/train_control.py my_system.py:system --out runs/mine --objective phi --seconds 60
tensorboard --logdir runs/mine
"""

import argparse
import sys
from pathlib import Path

import neuralfe as nfe
from neuralfe.cli.user_code import find_control, find_system

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("system", help="FILE.py:NAME, or a built-in name")
parser.add_argument("--out", type=Path, required=True, help="a new folder, for the checkpoint and the curves")
parser.add_argument("--control", help="FILE.py:NAME of your own nn.Module")
parser.add_argument("--objective", default="cross-entropy", choices=["cross-entropy", "phi", "log-variance"])
parser.add_argument("--seconds", type=float)
parser.add_argument("--seed", type=int, default=0)
for count in ("steps", "updates", "batch"):
    parser.add_argument(f"--{count}", type=int)
parser.add_argument("--paths", type=int, default=20_000, help="for the estimate")
options = vars(parser.parse_args())
name, control, paths = (options.pop(key) for key in ("system", "control", "paths"))
try:
    system = find_system(name)
    module = control and find_control(control, system, options["seed"])
    sampler = nfe.train(system, kind="physical", control=module, **options)
    print(nfe.estimate(sampler, paths=paths, seed=options["seed"] + 1))
except nfe.InputError as error:
    sys.exit(f"Error: {error}")
