"""Exact starts for the systems of `catalog.level_sets`, so that a kernel is tested apart from any Markov chain."""

import math

import torch

from neuralfe.catalog import level_sets

CASES = {
    "radius-3": lambda **options: level_sets.radius(3, **options),
    "radius-10": lambda **options: level_sets.radius(10, **options),
    "ellipse": level_sets.ellipse,
    "two-coordinates": level_sets.two_coordinates,
    "varying-diffusion": level_sets.varying_diffusion,
    "constant-diffusion": lambda **options: level_sets.ellipse(sigma=sheared, **options),
}


def sheared(y):
    return y.new_tensor([[1.5, 0.0], [0.6, 0.7]]).expand(len(y), 2, 2)


def part_of(name, fraction, **options):
    """A case that goes only `fraction` of its way."""
    first, last = CASES[name]().system.between
    return CASES[name](between=(first, first.lerp(last, fraction)), **options)


def exact_starts(case, end, count, generator):
    """A sphere's points all lie in one plane through the well's centre, which its symmetry makes harmless."""
    y, log_weights = case.points(case.system.between[end])
    return y[torch.multinomial(log_weights.softmax(0), count, True, generator=generator)].to(case.system.dtype)


def free_energy_of(log_weights):
    """−ln(mean weight) along the last axis, and its standard error."""
    weights = log_weights.exp()
    return -weights.mean(-1).log(), weights.std(-1) / weights.mean(-1) / math.sqrt(weights.shape[-1])
