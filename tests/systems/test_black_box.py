import numpy as np
import pytest
import torch
from torch.fx.experimental.proxy_tensor import make_fx

from neuralfe.errors import InputError
from neuralfe.systems.black_box import black_box


@black_box
def quartic(x, lam):
    return lam * (x**4).sum(axis=(1, 2)), -4 * lam * x**3


@pytest.fixture
def x():
    return torch.randn(3, 2, 2, generator=torch.Generator().manual_seed(0)).requires_grad_()


def test_the_gradient_is_minus_the_force_times_each_paths_factor(x):
    factors = torch.tensor([1.0, -2.0, 3.0])
    energies = quartic(x, torch.tensor(0.5))
    torch.testing.assert_close(energies, 0.5 * (x**4).sum((1, 2)))
    torch.testing.assert_close(torch.autograd.grad(energies @ factors, x)[0], 2 * x**3 * factors[:, None, None])


def test_missing_derivatives_raise_only_when_asked_for(x):
    lam = torch.tensor(0.5, requires_grad=True)
    (gradient,) = torch.autograd.grad(quartic(x, lam).sum(), x, create_graph=True)
    torch.testing.assert_close(gradient, 2 * x**3)
    with pytest.raises(InputError, match="not their derivative"):
        torch.autograd.grad((gradient + x).sum(), x)
    with pytest.raises(InputError, match="in x only"):
        torch.autograd.grad(quartic(x, lam).sum() + lam, lam)


def test_tracing_raises_instead_of_recording_constants(x):
    with pytest.raises(RuntimeError, match="cannot be traced"):
        make_fx(lambda x: quartic(x, 1.0))(x)


def test_a_compiled_caller_gets_fresh_values(x):
    compiled = torch.compile(lambda x: 2 * quartic(x, 1.0), backend="eager")
    for scale in (1, 2):
        torch.testing.assert_close(compiled(scale * x.detach()), 2 * ((scale * x) ** 4).sum((1, 2)))


def test_each_path_can_have_its_own_lambda(x):
    lam = torch.tensor([1.0, 2.0, 3.0])
    energies = torch.func.vmap(lambda one, lam: quartic(one[None], lam)[0])(x, lam)
    torch.testing.assert_close(torch.autograd.grad(energies.sum(), x)[0], 4 * lam[:, None, None] * x**3)


def test_a_function_may_overwrite_its_input_and_reuse_its_output():
    forces = np.empty((1, 2))

    def untidy(x):
        forces[:] = -x
        x **= 2
        return x.sum(1) / 2, forces

    x = torch.tensor([[2.0, 3.0]], dtype=torch.float64, requires_grad=True)
    total = black_box(untidy)(x) + black_box(untidy)(2 * x)
    assert torch.autograd.grad(total, x)[0].tolist() == [[10.0, 15.0]]


@pytest.mark.parametrize(
    "function", [lambda x: x.sum((1, 2)), lambda x: None, lambda x: (x.sum(2), x), lambda x: (x.sum((1, 2)), x[0])]
)
def test_wrong_returns_are_explained(function, x):
    with pytest.raises(InputError, match=r"must return \(energies, forces\)"):
        black_box(function)(x)


def test_the_function_may_take_its_forces_from_autograd():
    def spring(x):
        point = torch.tensor(x, requires_grad=True)
        energy = point.square().sum(-1)
        return energy.detach().numpy(), -torch.autograd.grad(energy.sum(), point)[0].numpy()

    x = torch.tensor([[1.0, 2.0]], requires_grad=True)
    assert torch.autograd.grad(black_box(spring)(x).sum(), x)[0].tolist() == [[2.0, 4.0]]
