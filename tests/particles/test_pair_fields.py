"""Symmetries of the pair fields, and which systems get them."""

import numpy as np
import pytest
import torch

import neuralfe as nfe
from neuralfe.catalog.particles import dimer, insertion
from neuralfe.samplers.architecture import Architecture
from neuralfe.samplers.equivariant import PairField, pair_species
from neuralfe.systems.exchange import species_of

SEED = torch.Generator().manual_seed


def springs(x, lam):
    """Every pair is joined by a spring, and those of particle 0 stiffen with λ."""
    return torch.cdist(x, x).square().sum((1, 2)) / 4 + lam * (x - x[:, :1]).square().sum((1, 2))


def cluster(count=5, **declared):
    start = torch.randn(count, 3, generator=SEED(0), dtype=torch.float64)
    return nfe.System(springs, beta=1.0, start=start, **({"symmetries": ("translation", "rotation")} | declared))


def random_field(system):
    """A function of configurations and of an imposed motion, which returns (paths, particles, d)."""
    field = PairField(system, channels=3)
    field.weights.data.normal_(generator=SEED(1))
    table = field.table(torch.tensor(0.4))
    return lambda x, motion: field(x.flatten(1), table, motion.flatten(1)).unflatten(-1, system.shape).detach()


def shaken(system):
    x, motion = torch.randn(2, 6, *system.shape, generator=SEED(2), dtype=system.dtype)
    return system.unflatten(system.examples[:1]) * 0.5 + 0.2 * x, motion


def close(one, other):
    assert one.abs().max() > 0.1
    return torch.allclose(one, other, atol=1e-3)


def test_a_field_turns_with_a_cluster_and_ignores_where_it_is():
    field, (x, motion) = random_field(cluster()), shaken(cluster())
    turn = torch.linalg.qr(torch.randn(3, 3, generator=SEED(3), dtype=x.dtype))[0]
    assert close(field(x, motion) @ turn, field(x @ turn + 7.0, motion @ turn))


@pytest.mark.parametrize("system", [dimer(), insertion()], ids=["dimer", "insertion"])
def test_a_field_respects_the_box_and_the_exchange_of_like_particles(system):
    field, (x, motion) = random_field(system), shaken(system)
    images = torch.randint(-2, 3, x.shape, generator=SEED(4)) * system.particles.box.float()
    assert close(field(x, motion), field(x + images + 0.3, motion))
    order = torch.cat([torch.arange(2), 2 + torch.randperm(len(x[0]) - 2, generator=SEED(5))])
    assert close(field(x, motion)[:, order], field(x[:, order], motion[:, order]))
    unlike = torch.arange(len(x[0])).roll(1)
    assert not close(field(x, motion)[:, unlike], field(x[:, unlike], motion[:, unlike]))


def test_species_are_found_where_they_are_not_declared():
    assert species_of(cluster(), 4).tolist() == [0, 1, 1, 1, 1]
    known = dimer()
    bare = nfe.CoordinateSystem(
        known.energy, known.coordinate, beta=1.0, start=known.start, between=(0, 1), box=known.particles.box
    )
    assert species_of(bare, 4).tolist() == [0] * 2 + [1] * 14


def test_pair_fields_serve_only_like_particles_of_a_few_species():
    assert pair_species(cluster()) is not None
    assert pair_species(cluster(species=list("abcde"))) is None
    assert pair_species(cluster(3, species=list("abc"))) is None
    assert pair_species(cluster(symmetries=())) is None
    assert pair_species(cluster(80, species=["a"] * 80)) is None  # Too many pairs to train on.
    assert pair_species(cluster(80)) is not None  # Pairs within a solvent do not count.


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("system", [dimer(), insertion()], ids=["dimer", "insertion"])
def test_underdamped_paths_stay_on_their_device(system, reverse):
    sampler = Architecture("pairs", 3, 8, persistence=0.9).build(system).to("meta")
    paths = sampler.run(torch.empty(5, system.dim, device="meta"), None, reverse=reverse, keep=True)
    assert {tensor.device.type for tensor in (paths.log_weight, *sampler.replay(paths.trajectory))} == {"meta"}


@pytest.mark.parametrize(
    ("declared", "cause"),
    [
        ({"box": 5.0}, "breaks the symmetry under rotation"),
        ({"box": -1.0, "symmetries": ()}, "positive"),
        ({"box": [1.0, 2.0], "symmetries": ()}, "one number"),
        ({"masses": [1.0, 2.0]}, "one number"),
        ({"species": "ab"}, "one label a particle"),
        ({"symmetries": "mirror"}, "translation"),
    ],
)
def test_bad_declarations_are_refused(declared, cause):
    with pytest.raises(nfe.InputError, match=cause):
        cluster(**declared)


def all_pairs(x, side):
    """Distances to nearest images, by trying every image."""
    shifts = side * (np.indices((3,) * x.shape[1]).reshape(x.shape[1], -1).T - 1)
    wrapped = x % side
    return {
        (i, j): np.linalg.norm(wrapped[i] - wrapped[j] + shifts, axis=1).min() for j in range(len(x)) for i in range(j)
    }


def test_the_built_in_energies_match_sums_over_pairs():
    def lennard_jones(r, cutoff, softness=0.0):
        near, far = 1 / (min(r, cutoff) ** 6 + softness), 1 / (cutoff**6 + softness)
        return 4 * (near**2 - near - far**2 + far)

    system, side, lam = insertion(), (32 / 0.6) ** (1 / 3), 0.3
    x = system.start + 0.1 * torch.randn(33, 3, generator=SEED(6))
    wanted = sum(
        lennard_jones(r, side / 2) if i else lam * lennard_jones(r, side / 2, (1 - lam) / 2)
        for (i, _), r in all_pairs(x.double().numpy(), side).items()
    )
    assert system.energy(x[None], torch.tensor(lam)).item() == pytest.approx(wanted, abs=1e-3)

    system, side = dimer(), (16 / 0.7) ** 0.5
    x = system.start + 0.1 * torch.randn(16, 2, generator=SEED(7))
    distances = all_pairs(x.double().numpy(), side)
    stretch = (distances.pop((0, 1)) - (side - 1.4) / 4 - 0.35) / 0.35
    wanted = 2 * (1 - stretch**2) ** 2 + sum(lennard_jones(r, 2 ** (1 / 6)) for r in distances.values())
    assert system.energy(x[None]).item() == pytest.approx(wanted, rel=1e-4)
