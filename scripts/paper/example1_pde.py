"""The accuracy, order and time of the Feynman–Kac solver, on Example 1 and on a version of it in two dimensions."""

import math
import time

import numpy as np

import neuralfe as nfe
from neuralfe.catalog.small import example1, example1_energy

PLACES = [-1.0, 0.0, 0.5, 1.0]


def bent(x, lam):
    """A second coordinate sits in a curved well that stiffens fourfold, which adds ln(4)/2β to ΔF."""
    return example1_energy(x[:, :1], lam) + (1 + 3 * lam) * (x[:, 1] - lam * x[:, 0] ** 2 / 2) ** 2 / 2


def solve(system, exact):
    began = time.process_time()
    solution = nfe.solve_pde(system)
    print(solution, f"  ΔF is off by {solution.delta_f - exact:.1e}; {time.process_time() - began:.1f} s", sep="\n")
    return solution


if __name__ == "__main__":
    entry = example1()
    best = solve(entry.system, entry.exact)
    print(f"  at x = {PLACES}: g = {[f'{g:.6g}' for g in best.g(PLACES)]}, u* = {best.control(PLACES)[:, 0].round(5)}")
    for cells in (64, 128, 256):
        solution = nfe.solve_pde(entry.system, cells=cells)
        error = np.abs(np.log(solution.g(PLACES) / best.g(PLACES))).max()
        print(f"  {cells} cells: ln g is off by {error:.1e}, reported {solution.grid_error:.1e}")
    solve(nfe.System(bent, beta=5.0, start=[-1.0, 0.0]), entry.exact + math.log(4) / 10)
