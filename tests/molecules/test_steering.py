import pytest
import torch

from neuralfe.mcmc.initial import first_chains
from neuralfe.molecules import Dihedral, Distance, alchemical_system, scale_charges
from neuralfe.molecules.bonds import neighbours
from neuralfe.runtime.budget import Budget
from neuralfe.runtime.run import Run
from neuralfe.samplers.architecture import Architecture


@pytest.fixture
def steering(molecule):
    system = alchemical_system(molecule, scale_charges(molecule, 0), temperature=300, compiled=False)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        steering = system.steering(system).requires_grad_(False)
        steering.trunk.last.weight.normal_(std=0.3)
    return steering


def fields(steering, x):
    node = {name: column[1] for name, column in steering.nodes(torch.linspace(0, 1, 3)).items()}
    return [field.reshape(x.shape) for field in steering.fields(x.flatten(1), None, node)]


def gradient(coordinate, x):
    x = x.detach().requires_grad_()
    return torch.autograd.grad(coordinate(x).sum(), x)[0]


def test_the_fields_turn_with_the_molecule_and_ignore_its_place(steering, molecule, shaken):
    x = shaken(molecule)
    turn = torch.linalg.matrix_exp(x.new_tensor([[0, 1, 2], [-1, 0, 0.5], [-2, -0.5, 0]]))
    for field, moved in zip(fields(steering, x), fields(steering, x @ turn + 0.4), strict=True):
        assert field.abs().max() > 0.01
        torch.testing.assert_close(moved, field @ turn, rtol=0, atol=1e-4 * field.abs().max())


def test_the_force_is_a_torque_on_the_dihedral(steering, molecule, shaken):
    x = shaken(molecule)
    steering.trunk.last.weight.zero_()
    steering.trunk.last.bias[0] = 0.2
    expected = gradient(Dihedral(molecule, 0, 1, 2, 3), x)
    torch.testing.assert_close(fields(steering, x)[0], expected, rtol=0, atol=1e-3)


def test_the_escort_strains_no_bond(steering, molecule, shaken):
    x = shaken(molecule)
    _, escort = fields(steering, x)

    def change(*pair):
        return (gradient(Distance(molecule, *pair), x) * escort).sum((1, 2)).abs().max()

    assert change(0, 3) > 1e-3
    assert max(change(atom, other) for atom, others in enumerate(neighbours(molecule)) for other in others) < 1e-6


@torch.no_grad()
def test_weights_stay_exact_under_a_control(steering, molecule):
    system, run = alchemical_system(molecule, molecule, temperature=300, compiled=False), Run(seed=0)
    chains = first_chains(system, run, 512, Budget(None), compiled=False)
    sampler = Architecture("rotors", 32, 32, persistence=0.99).build(system)
    sampler.kernel.scale.copy_(0.5 * chains.step * chains.geometry.scale)
    steering.trunk.last.weight.mul_(0.05)
    sampler.kernel.steering.load_state_dict(steering.state_dict())
    weights = sampler.run(chains.x, run.stream("paths")).log_weight.exp()
    error = weights.std() / len(weights) ** 0.5
    assert 0.01 < error < 0.06
    assert abs(weights.mean() - 1) < 4 * error
