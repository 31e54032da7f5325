import math

import pytest
import torch

from neuralfe.errors import InputError
from neuralfe.systems.alchemical import System
from neuralfe.systems.calculus import divergence, map_paths, watching
from neuralfe.systems.protocols import KnottedProtocol, ODEProtocol
from neuralfe.systems.random_protocols import FeedbackProtocol, NoisyProtocol

TURN = torch.tensor([[0.0, 1.0], [-1.0, 0.0]])
TIMES = torch.linspace(0, 1, 9, dtype=torch.float64)


def energy(x, lam):
    return x[:, 0] ** 4 / 4 + (1 + lam.sum()) * (x[:, 1] - x[:, 0] / 2) ** 2 / 2


def system_of(**process):
    return System(energy, beta=3.0, start=torch.tensor([0.2, 0.1]), **process)


def turned_gradient(x, lam):
    return torch.autograd.grad(energy(x, lam).sum(), x, create_graph=True)[0] @ TURN


def test_a_flux_along_the_level_lines_is_accepted_and_one_across_them_is_not():
    system_of(flux=turned_gradient)
    system_of(flux=lambda x, lam: turned_gradient(x, lam) * energy(x, lam).cos()[:, None])
    with pytest.raises(InputError, match="does not keep the equilibrium"):
        system_of(flux=lambda x, lam: turned_gradient(x, lam) + 0.02 * lam * x)


def test_a_flux_that_spreads_is_accepted_where_the_density_makes_up_for_it():
    System(lambda x, lam: x.cos().sum(-1), beta=2.0, start=[3.0], flux=lambda x, lam: (2 * x.cos()).exp())


@pytest.mark.parametrize(
    ("process", "cause"),
    [
        ({"flux": lambda x, lam: x @ TURN}, "does not keep the equilibrium"),
        ({"flux": lambda x, lam: x[:, 0]}, "the shape of x"),
        ({"flux": 1.0}, "must be a function"),
        ({"sigma": lambda x, lam: torch.ones(len(x), 2, 1)}, "singular.* 1 columns"),
        ({"sigma": lambda x, lam: torch.ones(len(x), 2, 3)}, "singular at"),
        ({"sigma": lambda x, lam: (1 - lam) * torch.eye(2).expand(len(x), 2, 2)}, r"singular at .*λ = 1"),
        ({"sigma": lambda x, lam: torch.diag_embed(x)}, "singular somewhere"),
        ({"sigma": lambda x, lam: 1 + x**2}, "one matrix a path"),
        ({"sigma": lambda x, lam: torch.diag_embed(1 + x.detach() ** 2)}, "autograd does not see"),
        ({"protocol": lambda t: 2 * t}, "Make the two agree"),
        ({"protocol": ODEProtocol(lambda lam, t: 1 - lam)}, "0.632.* give None"),
        ({"protocol": ODEProtocol(lambda lam, t: 4 + lam**2), "between": (0, None)}, "runs away"),
        ({"protocol": ODEProtocol(lambda lam, t: torch.ones(3))}, "λ's shape"),
        ({"between": (0, None)}, "Give both ends"),
        ({"protocol": NoisyProtocol(lambda lam, t: torch.ones(3), epsilon=0.1)}, "λ's shape"),
        ({"protocol": NoisyProtocol(lambda lam, t: 1, epsilon=0.1, alpha=lambda lam, t: TURN)}, r"\(1, d\) matrix"),
        ({"protocol": FeedbackProtocol(lambda x, lam, t: x)}, "λ's shape"),
        ({"protocol": FeedbackProtocol(lambda x, lam, t: x[:, 0]), "between": (0, None)}, "Give both ends"),
    ],
)
def test_a_bad_process_is_refused_with_its_cause(process, cause):
    with pytest.raises(InputError, match=cause):
        system_of(**process)


def test_sigma_may_have_rows_in_very_different_units():
    system = system_of(sigma=lambda x, lam: torch.tensor([[1e-6, 1e-6], [0.0, 1e3]]).expand(len(x), 2, 2))
    assert not system.sigma_varies


def test_an_ode_protocol_follows_its_solution_and_finds_its_end():
    system = system_of(protocol=ODEProtocol(lambda lam, t: 2 * t * lam @ TURN), between=([0.5, 0.0], None))
    circle = torch.stack([(TIMES**2).cos(), (TIMES**2).sin()], -1) / 2
    torch.testing.assert_close(system.schedule(TIMES), circle, atol=1e-6, rtol=0)
    torch.testing.assert_close(system.between[1], circle[-1], atol=1e-6, rtol=0)


def test_a_knotted_protocol_jumps_at_its_ends():
    protocol = KnottedProtocol(torch.tensor([0.2, 0.6, 0.7]).double(), torch.tensor([0.0, 1.0]).double(), 2.0)
    assert protocol([0, 1e-9, 0.5, 1.5, 2 - 1e-9, 2]).tolist() == pytest.approx([0, 0.2, 0.4, 0.65, 0.7, 1])


@pytest.mark.parametrize(
    "function",
    [lambda x, lam: (lam.cos() * x).sum(-1), lambda x, lam: math.cos(lam) * x.sum(-1) if lam > 0 else x.sum(-1)],
    ids=["tensors", "python numbers"],
)
def test_a_function_of_one_lam_serves_paths_that_each_have_their_own(function):
    x, lam = torch.arange(6.0).reshape(3, 2), torch.tensor([0.0, 1.0, 2.0])
    torch.testing.assert_close(map_paths(function, x, lam), lam.cos() * x.sum(-1))


def test_the_divergence_of_a_matrix_is_taken_along_its_rows():
    x = torch.tensor([[1.0, 2.0], [-3.0, 0.5]])
    with watching(x) as point:
        found = divergence(point[:, :, None] ** 2 * point[:, None], point)  # Entry ij is xᵢ²xⱼ.
    torch.testing.assert_close(found, 4 * x**2)
