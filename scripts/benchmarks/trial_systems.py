"""Systems of many shapes with exact answers, which the library's defaults were not made for."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

import neuralfe as nfe
from neuralfe.catalog import traps
from neuralfe.catalog.entry import Entry, by_quadrature
from neuralfe.exact.quadrature import log_partition

_LOG_GAUSSIAN = math.log(2 * math.pi) / 2


def _from_a_point(end: Callable[[Tensor], Tensor], dim: int, log_z: float) -> Entry:
    """From a standard normal state, of which the library is given only one point, to e^{−end}."""
    system = nfe.System(lambda x, lam: (1 - lam) * x.square().sum(-1) / 2 + lam * end(x), beta=1, start=[0.0] * dim)
    return Entry(system, dim * _LOG_GAUSSIAN - log_z)


def morse() -> Entry:
    """A bond in kJ/mol and nm, at 300 K, pulled by a spring until it breaks."""

    def energy(x: Tensor, lam: Tensor) -> Tensor:
        return (60 * (1 - torch.exp(-20 * (x - 0.15))) ** 2 + 1000 * (x - lam) ** 2).sum(-1)

    system = nfe.System(energy, beta=1 / 2.494, start=[0.15], between=(0.15, 0.5))
    return Entry(system, by_quadrature(system, 0, 1))


def mueller_brown() -> Entry:
    """Müller and Brown's (1979) surface at kT = 10, tilted until another well is the deepest."""
    terms = [(-200, -1, 0, -10, 1, 0), (-100, -1, 0, -10, 0, 0.5), (-170, -6.5, 11, -6.5, -0.5, 1.5)]
    terms.append((15, 0.7, 0.6, 0.7, -1, 1))

    def energy(point: Tensor, lam: Tensor) -> Tensor:
        x, y = point.unbind(-1)
        total = -60 * lam * x
        for height, a, b, c, x0, y0 in terms:
            total = total + height * torch.exp(a * (x - x0) ** 2 + b * (x - x0) * (y - y0) + c * (y - y0) ** 2)
        return total

    system = nfe.System(energy, beta=0.1, start=[-0.56, 1.44])
    grid = torch.cartesian_prod(*[torch.linspace(-4, 4, 1200, dtype=torch.float64)] * 2)
    first, last = (float((-system.reduced(grid, lam)).logsumexp(0)) for lam in system.between)
    return Entry(system, (first - last) / system.beta)


def shell(dim: int = 3) -> Entry:
    """A ball becomes a thin spherical shell."""

    def radial(r: Tensor) -> Tensor:
        return 8 * (r - 3) ** 2

    log_area = math.log(2) + dim / 2 * math.log(math.pi) - math.lgamma(dim / 2)
    log_z = log_area + log_partition(lambda r: radial(r) - (dim - 1) * r.log(), 1e-9, 8)
    return _from_a_point(lambda x: radial((x.square().sum(-1) + 1e-12).sqrt()), dim, log_z)


def bananas(pairs: int = 2) -> Entry:
    def end(x: Tensor) -> Tensor:
        a, b = x[:, ::2], x[:, 1::2]
        return ((a - 1) ** 2 / 2 + (b - a * a) ** 2 / 0.18).sum(-1)

    return _from_a_point(end, 2 * pairs, pairs * (2 * _LOG_GAUSSIAN + math.log(0.3)))


def student(dim: int = 3, freedom: float = 5.0) -> Entry:
    """Tails that fall as a power."""
    log_z = math.lgamma(freedom / 2) - math.lgamma((freedom + dim) / 2) + dim / 2 * math.log(freedom * math.pi)
    return _from_a_point(lambda x: (freedom + dim) / 2 * (x.square().sum(-1) / freedom).log1p(), dim, log_z)


def kinks(dim: int = 5) -> Entry:
    """Absolute values of differences, so that the force jumps."""
    return _from_a_point(lambda x: 3 * (x[:, 0].abs() + (x.diff() - 1).abs().sum(-1)), dim, dim * math.log(2 / 3))


def mixture(dim: int = 6, wells: int = 4) -> Entry:
    """Gaussian wells of unlike widths, far apart."""
    generator = torch.Generator().manual_seed(1)
    centres, widths = (
        2.5 * torch.randn(wells, dim, generator=generator),
        0.4 + torch.rand(wells, dim, generator=generator),
    )

    def end(x: Tensor) -> Tensor:
        return -(-(((x[:, None] - centres) / widths).square() / 2 + widths.log()).sum(-1)).logsumexp(-1)

    return _from_a_point(end, dim, dim * _LOG_GAUSSIAN + math.log(wells))


def lattice(sites: int = 8) -> Entry:
    """A ring of coupled double wells, by its transfer matrix."""

    def site(x: Tensor) -> Tensor:
        return 1.5 * (x * x - 1) ** 2 - 0.1 * x

    grid = torch.linspace(-4, 4, 401, dtype=torch.float64)
    transfer = 0.02 * torch.exp(-(site(grid)[:, None] + site(grid)) / 2 - 0.5 * (grid[:, None] - grid) ** 2)
    log_z = float(torch.linalg.eigvalsh(transfer).pow(sites).sum().log())
    return _from_a_point(lambda x: (site(x) + 0.5 * (x - x.roll(1, -1)) ** 2).sum(-1), sites, log_z)


def ill_conditioned(dim: int = 10) -> Entry:
    """A distant Gaussian, whose widths span two decades along oblique axes."""
    axes = torch.linalg.qr(torch.randn(dim, dim, generator=torch.Generator().manual_seed(2)))[0]
    widths = torch.logspace(-1.5, 0.5, dim)
    log_z = dim * _LOG_GAUSSIAN + float(widths.double().log().sum())
    return _from_a_point(lambda x: ((x - 2) @ axes / widths).square().sum(-1) / 2, dim, log_z)


TRIALS: dict[str, Callable[[], Entry]] = {
    "morse": morse,
    "mueller-brown": mueller_brown,
    "shell": shell,
    "student": student,
    "bananas": bananas,
    "kinks": kinks,
    "mixture": mixture,
    "lattice": lattice,
    "ill-conditioned": ill_conditioned,
}
TRAPS: dict[str, Callable[[], Entry]] = {
    "hidden-well": traps.hidden_well,
    "two-wells": traps.two_wells,
    "wall": traps.wall,
    "metres": partial(traps.rescaled_example1, 1e-10, 1e-21),
    "offset": partial(traps.rescaled_example1, 1.0, 1.0, 1e6, torch.float64),
}
