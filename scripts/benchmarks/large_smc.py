"""BlackJAX's tempered sequential Monte Carlo on the states of `large_models.py`, which are written again in JAX."""

import math
import time
from collections.abc import Callable
from typing import Any

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.smc import extend_params, resampling
from large_models import Phi4Square, WarpedField

from neuralfe.catalog.coupled_physics import AngleChain, DysonGas, JointedChain, Phi4Ladder
from neuralfe.catalog.coupled_statistics import NoisyWalk
from neuralfe.catalog.target import Target

PARTICLES, LEAPFROG_STEPS, LOG_ROOT_2PI = 128, 6, math.log(2 * math.pi) / 2


def energy_of(target: Any) -> Callable[[Any], Any]:
    """Of one flat configuration."""

    def bonds(field: Any) -> Any:
        return sum(((field - jnp.roll(field, 1, axis)) ** 2).sum() for axis in (0, 1)) / 2

    def normal(x: Any, log_sd: Any) -> Any:
        return ((x * jnp.exp(-log_sd)) ** 2 / 2 + log_sd + LOG_ROOT_2PI).sum()

    def energy(flat: Any) -> Any:
        x = flat.reshape(target.start.shape)
        match target:
            case Phi4Ladder():
                springs = (jnp.diff(x, axis=0) ** 2).sum() + (jnp.diff(x, axis=1) ** 2).sum()
                return ((x**2 - 1) ** 2 - target.field * x).sum() + target.coupling * springs / 2
            case AngleChain():
                return -target.coupling * jnp.cos(jnp.diff(x)).sum() - target.field * jnp.cos(x).sum()
            case JointedChain():
                lengths = jnp.linalg.norm(jnp.diff(x, axis=0, prepend=0.0), axis=1)
                return target.stiffness / 2 * ((lengths - 1) ** 2).sum() - target.force * x[-1, 0]
            case NoisyWalk():
                return (
                    normal(x[:2], 0.0)
                    + normal(jnp.diff(x[2:], prepend=0.0), x[0])
                    + normal(target.data.float().numpy() - x[2:], x[1])
                )
            case DysonGas():
                return (x**2).sum() / 2 - target.gamma * jnp.log(jnp.abs(x - x[:, None] + jnp.eye(len(x)))).sum()
            case WarpedField():
                return bonds(jnp.arcsinh(x)) + ((target.mass * jnp.arcsinh(x)) ** 2 + jnp.log1p(x**2)).sum() / 2
            case Phi4Square():
                return target.coupling * bonds(x) + ((x**2 - 1) ** 2).sum()

    own = target.energy(target.start[None] + 0.1)
    assert math.isclose(energy(target.start.flatten().numpy() + 0.1), float(own), rel_tol=1e-4, abs_tol=1e-3)
    return energy


def tempered_smc(target: Target, plain: dict[str, Any], seconds: float, seed: int) -> float:
    """ln Z. A quarter of the time fits the Gaussian; angles start uniform. Compiling is not counted.

    There are as many stages as the rest of the time allows, and the step of HMC follows its acceptance.
    """
    size, energy, soft = target.start.numel(), energy_of(target), float(not target.box)
    began, key = time.perf_counter(), jax.random.key(seed)
    if soft:
        _, centre, root, step = plain["warm_up"](plain["flat"](target.energy, target.start), target.start, seconds / 4)
        log_z = size * LOG_ROOT_2PI + float(root.double().logdet())
        z, centre, root = jax.random.normal(key, (PARTICLES, size)), centre.numpy(), root.numpy()
    else:
        z, log_z, step = target.box * jax.random.uniform(key, (PARTICLES, size)), size * math.log(target.box), 0.2

    def log_prior(z: Any) -> Any:
        return -soft * (z**2).sum() / 2

    def log_likelihood(z: Any) -> Any:
        return -energy(centre + z @ root if soft else z) - log_prior(z)

    def move(key: Any, state: Any, log_density: Any, step_size: Any) -> Any:
        return blackjax.hmc.build_kernel()(key, state, log_density, step_size, jnp.ones(size), LEAPFROG_STEPS)

    @jax.jit
    def stage(key: Any, state: Any, fraction: Any, step: Any) -> Any:
        parameters = extend_params({"step_size": step})
        smc = blackjax.tempered_smc(
            log_prior, log_likelihood, move, blackjax.hmc.init, parameters, resampling.systematic, 1
        )
        state, info = smc.step(key, state, fraction)
        return state, info.log_likelihood_increment, info.update_info.acceptance_rate.mean()

    state, left = blackjax.smc.tempered.init(z), seconds - (time.perf_counter() - began)
    warm = stage(key, state, np.float32(0), np.float32(step))[0]
    stage(key, warm, np.float32(0), np.float32(step))[1].item()
    began, done = time.perf_counter(), 0.0
    while done < 1:
        key, done = jax.random.split(key)[0], min((time.perf_counter() - began) / left, 1.0)
        state, gain, acceptance = stage(key, state, np.float32(math.sin(done * math.pi / 2) ** 2), np.float32(step))
        log_z, step = log_z + float(gain), step * math.exp(0.1 * (float(acceptance) - 0.75))
    return log_z
