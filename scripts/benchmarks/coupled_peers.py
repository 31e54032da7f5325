"""BlackJAX's adaptive tempered SMC and nautilus on the coupled systems, with the reference density as their prior.

Each system is written again for `xp`, which is NumPy or jax.numpy, and checked against PyTorch before every run.
Configurations are flat, on the last axis, in the coordinates of `Target.system()`.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy import special, stats
from torch.distributions import Uniform

from neuralfe.catalog import coupled_physics as physics
from neuralfe.catalog import coupled_statistics as statistics
from neuralfe.catalog.target import LOG_ROOT_2PI, Target


@dataclass(frozen=True)
class Posterior:
    log_prior: Callable
    log_likelihood: Callable
    from_unit: Callable[[np.ndarray], np.ndarray]  # Takes the unit cube to the prior, in NumPy.


def log_normal(x, log_sd, xp):
    return -((x * xp.exp(-log_sd)) ** 2) / 2 - log_sd - LOG_ROOT_2PI


def energy_of(t: Target, xp) -> Callable:
    """The energy of a target whose reference has independent coordinates."""

    def steps(x, axis=-1):
        return xp.diff(x, axis=axis, prepend=0.0)

    def double_wells(x, coupling):
        upper, lower = xp.split(x, 2, -1)
        return ((x**2 - 1) ** 2).sum(-1) + coupling / 2 * ((upper - lower) ** 2).sum(-1)

    def ladder(x):
        rails = xp.diff(x.reshape(*x.shape[:-1], 2, -1))
        return double_wells(x, t.coupling) - t.field * x.sum(-1) + t.coupling / 2 * (rails**2).sum((-1, -2))

    def ring(x):
        paths = x.reshape(*x.shape[:-1], 2, -1)
        return t.step * double_wells(x, t.coupling) + ((paths - xp.roll(paths, 1, -1)) ** 2).sum((-1, -2)) / 2 / t.step

    def frenkel_kontorova(x):
        return (t.stiffness / 2 * (steps(x) - t.spacing) ** 2 + t.depth * (1 - xp.cos(2 * math.pi * x))).sum(-1)

    def angles(x):
        return -t.coupling * xp.cos(xp.diff(x)).sum(-1) - t.field * xp.cos(x).sum(-1)

    def gas(x):
        squares = (x[..., None] - x[..., None, :]) ** 2 + np.eye(t.particles) + 1e-30
        return (x**2).sum(-1) / 2 - t.gamma / 2 * xp.log(squares).sum((-1, -2))

    def polymer(x):
        lengths = xp.sqrt((steps(x.reshape(*x.shape[:-1], -1, 3), -2) ** 2).sum(-1))
        return t.stiffness / 2 * ((lengths - 1) ** 2).sum(-1) - t.force * x[..., -3]

    def mixture(x):
        means, whiten, peaks = (part.numpy() for part in t.parameters)
        white = x @ np.concatenate(whiten, -1) - np.einsum("ki,kij->kj", means, whiten).ravel()
        logs = peaks - (white.reshape(*x.shape[:-1], *means.shape) ** 2).sum(-1) / 2
        top = logs.max(-1)
        return -top - xp.log(xp.exp(logs - top[..., None]).sum(-1))

    def valley(x):
        return t.head * (x[..., 0] - t.centre) ** 2 + t.stiffness * ((x[..., 1:] - x[..., :-1] ** 2) ** 2).sum(-1)

    def shells(x):
        radii = (xp.sqrt((x[..., 0] - c) ** 2 + (x[..., 1:] ** 2).sum(-1)) for c in (-3.5, 3.5))
        return t.dim * math.log(12) - xp.logaddexp(*(log_normal(r - 2, math.log(0.1), xp) for r in radii))

    def egg_box(x):
        return 2 * math.log(10 * math.pi) - (2 + xp.cos(x[..., 0] / 2) * xp.cos(x[..., 1] / 2)) ** 5

    return {
        physics.Phi4Ladder: ladder,
        physics.PathIntegral: ring,
        physics.FrenkelKontorova: frenkel_kontorova,
        physics.AngleChain: angles,
        physics.DysonGas: gas,
        physics.JointedChain: polymer,
        statistics.GaussianMixture: mixture,
        statistics.BentChain: valley,
        statistics.Shells: shells,
        statistics.EggBox: egg_box,
    }[type(t)]


def from_reference(t: Target, xp) -> Posterior:
    energy, uniform = energy_of(t, xp), isinstance(t.reference, Uniform)
    first, second = (t.reference.low, t.reference.high) if uniform else (t.reference.loc, t.reference.scale)
    first, second = first.flatten().double().numpy(), second.flatten().double().numpy()

    def log_prior(x):
        return (0 * x - np.log(second - first) if uniform else log_normal(x - first, np.log(second), xp)).sum(-1)

    def from_unit(u):
        return first + ((second - first) * u if uniform else second * special.ndtri(u))

    return Posterior(log_prior, lambda x: -energy(x) - log_prior(x), from_unit)


def regression(t: statistics.Regression, xp) -> Posterior:
    design, response = (part.numpy() for part in t.data)

    def log_prior(x):
        variance = t.shape * (math.log(t.scale) - x[..., -1]) - t.scale * xp.exp(-x[..., -1]) - math.lgamma(t.shape)
        return variance + log_normal(x[..., :-1], (x[..., -1:] + math.log(t.g)) / 2, xp).sum(-1)

    def from_unit(u):
        variance = t.scale / special.gammainccinv(t.shape, u[..., -1:])
        return np.concatenate([np.sqrt(t.g * variance) * special.ndtri(u[..., :-1]), np.log(variance)], -1)

    def log_likelihood(x):
        return log_normal(response - x[..., :-1] @ design.T, x[..., -1:] / 2, xp).sum(-1)

    return Posterior(log_prior, log_likelihood, from_unit)


def noisy_walk(t: statistics.NoisyWalk, xp) -> Posterior:
    def log_prior(x):
        moves = xp.diff(x[..., 2:], prepend=0.0)
        return log_normal(x[..., :2], 0.0, xp).sum(-1) + log_normal(moves, x[..., :1], xp).sum(-1)

    def from_unit(u):
        z = special.ndtri(u)
        return np.concatenate([z[..., :2], np.exp(z[..., :1]) * z[..., 2:].cumsum(-1)], -1)

    return Posterior(log_prior, lambda x: log_normal(t.data.numpy() - x[..., 2:], x[..., 1:2], xp).sum(-1), from_unit)


def group_means(t: statistics.GroupMeans, xp) -> Posterior:
    def log_prior(x):
        return log_normal(x[..., 0], math.log(t.prior_sd), xp) + log_normal(x[..., 1:], x[..., :1], xp).sum(-1)

    def from_unit(u):
        z = special.ndtri(u)
        return np.concatenate([t.prior_sd * z[..., :1], np.exp(t.prior_sd * z[..., :1]) * z[..., 1:]], -1)

    def log_likelihood(x):
        return log_normal(t.data.numpy() - x[..., 1:], math.log(t.noise), xp).sum(-1)

    return Posterior(log_prior, log_likelihood, from_unit)


HIERARCHIES = {statistics.Regression: regression, statistics.NoisyWalk: noisy_walk, statistics.GroupMeans: group_means}


def checked_posterior(target: Target, xp) -> Posterior:
    """Both densities must be PyTorch's, and the prior's density must be the inverse Jacobian of `from_unit`."""
    posterior, dim = HIERARCHIES.get(type(target), from_reference)(target, xp), target.start.numel()
    u = np.random.default_rng(0).uniform(0.05, 0.95, (16, dim))
    x = posterior.from_unit(u)
    first, last = (target.path_energy(torch.tensor(x).reshape(-1, *target.start.shape), lam) for lam in (0.0, 1.0))
    np.testing.assert_allclose(posterior.log_prior(xp.asarray(x)), -first, rtol=1e-5, atol=1e-4)
    np.testing.assert_allclose(posterior.log_likelihood(xp.asarray(x)), first - last, rtol=1e-5, atol=1e-3)
    jacobian = (posterior.from_unit(u[:, None] + 1e-7 * np.eye(dim)) - x[:, None]) / 1e-7
    np.testing.assert_allclose(np.linalg.slogdet(jacobian)[1], first, atol=1e-3)
    return posterior


PILOTS: dict[Target, tuple[float, float]] = {}  # Seconds of compiling, and in all, for 500 particles.


def run_blackjax(target: Target, seconds: float, seed: int) -> dict:
    """HMC tuned by `inner_kernel_tuning`: its mass from the particles, and its steps from their acceptance.

    Populations are sized so that about four finish in time, by a pilot whose own time is not counted.
    """
    import blackjax
    import jax
    import jax.numpy as jnp
    from blackjax.smc import extend_params, resampling
    from blackjax.smc.tuning.from_kernel_info import update_scale_from_acceptance_rate
    from blackjax.smc.tuning.from_particles import particles_covariance_matrix

    posterior, dim = checked_posterior(target, jnp), target.start.numel()
    log_prior, log_likelihood, from_unit = posterior.log_prior, posterior.log_likelihood, posterior.from_unit
    if isinstance(target.reference, Uniform) and target.box is None:  # HMC wants no walls, so it moves the logits.
        low, high = target.bounds
        from_unit = special.logit

        def log_prior(y):
            return (jax.nn.log_sigmoid(y) + jax.nn.log_sigmoid(-y)).sum(-1)

        def log_likelihood(y):
            return posterior.log_likelihood(low + (high - low) * jax.nn.sigmoid(y))

    def tuned(key, particles, step):
        # Angles are not wrapped, so their spread says nothing. Steps are jittered, so that no orbit closes.
        inverse_mass = jnp.eye(dim) if target.box else particles_covariance_matrix(particles)
        sizes = step * jax.random.uniform(key, (len(particles),), minval=0.5, maxval=1.5)
        return {"step_size": sizes, **extend_params({"inverse_mass_matrix": inverse_mass})}

    def hmc_step(key, state, logdensity, step_size, inverse_mass_matrix):
        return blackjax.hmc.build_kernel()(key, state, logdensity, step_size, inverse_mass_matrix, 10)

    def algorithm(parameters):
        def retune(key, state, info):
            steps = update_scale_from_acceptance_rate(
                parameters["step_size"], info.update_info.acceptance_rate.mean(-1), 0.75
            )
            return tuned(key, state.particles, steps.mean())

        return blackjax.inner_kernel_tuning(
            blackjax.adaptive_tempered_smc,
            log_prior,
            log_likelihood,
            hmc_step,
            blackjax.hmc.init,
            resampling.systematic,
            retune,
            parameters,
            num_mcmc_steps=5,
            target_ess=0.9,
        )

    @jax.jit
    def temper(key, particles):
        def advance(carry):
            key, state, log_z, stages = carry
            key, own = jax.random.split(key)
            state, info = algorithm(state.parameter_override).step(own, state)
            return key, state, log_z + info.log_likelihood_increment, stages + 1

        key, own = jax.random.split(key)
        state = algorithm(tuned(own, particles, 0.5 * dim**-0.25)).init(particles)
        _, state, log_z, _ = jax.lax.while_loop(
            lambda carry: (carry[1].sampler_state.tempering_param < 1) & (carry[3] < 2000),
            advance,
            (key, state, 0.0, 0),
        )
        return jnp.where(state.sampler_state.tempering_param >= 1, log_z, jnp.nan)  # NaN if the schedule stalled.

    def populations(count: int, seconds: float) -> tuple[list[float], float, float]:
        """ln Z of one population after another, the seconds of compiling, and the seconds in all."""
        jax.clear_caches()
        began, found, rng = time.perf_counter(), [], np.random.default_rng([seed, count])
        compiled = temper.lower(jax.random.key(0), jnp.zeros((count, dim))).compile()
        compiling = spent = time.perf_counter() - began
        while not found or spent + (spent - compiling) / len(found) / 2 < seconds:
            particles = jnp.asarray(from_unit(rng.uniform(size=(count, dim))))
            found.append(float(compiled(jax.random.key(rng.integers(2**31)), particles)))
            spent = time.perf_counter() - began
        return found, compiling, spent

    if target not in PILOTS:
        PILOTS[target] = populations(500, 0.0)[1:]
    compiling, spent = PILOTS[target]
    count = max(int(500 * (seconds - compiling) / (4 * (spent - compiling))), 500)
    found, compiling, spent = populations(count, seconds)
    log_z = float(special.logsumexp(found) - math.log(len(found)))
    return {
        "log_z": log_z,
        "stderr": float(stats.sem(np.exp(np.array(found) - log_z))) if len(found) > 1 else math.nan,
        "reliable": math.isfinite(log_z),
        "seconds": spent,
        "compile_seconds": compiling,
        "route": f"{len(found)} populations of {count}",
    }


def run_nautilus(target: Target, seconds: float, seed: int) -> dict:
    """Vectorised, and stopped by the clock. A run that is still exploring by then counts as unreliable.

    With the default 2,000 live points and four networks, 30 s pay for three or four bounds, so both are lowered.
    """
    from nautilus import Sampler

    posterior, dim = checked_posterior(target, np), target.start.numel()
    began = time.perf_counter()
    sampler = Sampler(
        posterior.from_unit,
        posterior.log_likelihood,
        n_dim=dim,
        n_live=500,
        n_networks=1,
        periodic=np.arange(dim) if target.box else None,
        vectorized=True,
        seed=seed,
    )
    while time.perf_counter() - began < seconds:
        sampler.run(n_eff=np.inf, n_like_max=sampler.n_like + 1, discard_exploration=True)
        if sampler.explored:
            sampler.n_batch = 2000  # The likelihood is cheap, and nothing adapts any more.
    # Leaving out the exploration removes a bias, but needs enough points from after it.
    if sampler.explored and sampler.n_eff < 1000:
        sampler.discard_exploration = False
    return {
        "log_z": float(sampler.log_z),
        "stderr": float(sampler.n_eff**-0.5),
        "reliable": bool(sampler.explored),
        "seconds": time.perf_counter() - began,
        "route": f"{len(sampler.bounds)} bounds, {sampler.n_like} calls",
    }


def run_peer(method: str, target: Target, seconds: float, seed: int) -> dict:
    row = {"blackjax": run_blackjax, "nautilus": run_nautilus}[method](target, seconds, seed)
    error = target.log_z - row.pop("log_z")
    return {"error": error, "interval": [error - 1.96 * row["stderr"], error + 1.96 * row["stderr"]], **row}
