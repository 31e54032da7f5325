"""The speed of paths, side by side with peers in one run, on the same threads and in float32.

The peers are in the `benchmarks` extra. Run it with nothing else on the machine. `--quick` times fewer paths.
"""

import argparse
import json
import math
import time
from collections.abc import Callable
from importlib.util import find_spec

import numpy as np
import torch
from result_tables import save_table
from torch import Tensor

import neuralfe as nfe
from neuralfe.catalog import built_in
from neuralfe.catalog.small import example1_energy as energy
from neuralfe.control.paths import batch_size
from neuralfe.dynamics.processes import physical_kernel
from neuralfe.runtime.noise import BulkNormals
from neuralfe.samplers.architecture import Architecture
from neuralfe.samplers.sampler import Sampler

BETA, PATHS = 5.0, 100_000
Job = Callable[[], float]  # Runs all paths, and returns their mean work.


def starts() -> Tensor:
    return torch.randn(PATHS, 1) / math.sqrt(BETA) - 1


def ours(steps: int, compiled: bool = True) -> Job:
    """Computes each path's exact weight too, which the peers do not."""
    sampler = Sampler(physical_kernel(built_in("example1").system, steps))
    code = sampler.kernel.compile_steps()

    @torch.no_grad()
    def job() -> float:
        work = sampler.run(starts(), None, compiled=compiled and code).work
        assert work is not None and code[False].active == compiled
        return float(work.mean())

    return job


def loop(steps: int) -> Job:
    def job() -> float:
        x, work, lams = starts(), torch.zeros(PATHS), torch.linspace(0, 1, steps + 1)
        for k in range(steps):
            value = energy(x.requires_grad_(), lams[k])
            (gradient,) = torch.autograd.grad(value.sum(), x)
            with torch.no_grad():
                work += energy(x, lams[k + 1]) - value
                x = x - gradient / steps + math.sqrt(2 / BETA / steps) * torch.randn_like(x)
        return float(work.mean())

    return job


def with_torchsde(steps: int) -> Job:
    import torchsde

    class Process(torch.nn.Module):
        """The state is x and the work so far; one Brownian motion drives x alone."""

        noise_type, sde_type = "additive", "ito"

        def f(self, t: Tensor, state: Tensor) -> Tensor:
            with torch.enable_grad():
                x, lam = state[:, :1].detach().requires_grad_(), t.expand(PATHS, 1).clone().requires_grad_()
                gradient, power = torch.autograd.grad(energy(x, lam).sum(), (x, lam))
            return torch.cat([-gradient, power], 1)

        def g(self, t: Tensor, state: Tensor) -> Tensor:
            return torch.tensor([[math.sqrt(2 / BETA)], [0.0]]).expand(PATHS, 2, 1)

    @torch.no_grad()
    def job() -> float:
        first = torch.cat([starts(), torch.zeros(PATHS, 1)], 1)
        last = torchsde.sdeint(Process(), first, torch.tensor([0.0, 1.0]), method="euler", dt=1 / steps)[-1]
        return float(last[:, 1].mean())

    return job


def with_jax(steps: int) -> Job:
    import jax
    import jax.numpy as jnp

    def step(carry, inputs):
        (x, work), (key, lam, following) = carry, inputs
        gradient = jax.grad(lambda y: energy(y, lam).sum())(x)
        work = work + energy(x, following) - energy(x, lam)
        return (x - gradient / steps + math.sqrt(2 / BETA / steps) * jax.random.normal(key, x.shape), work), None

    @jax.jit
    def mean_work(x, key):
        lams = jnp.linspace(0, 1, steps + 1)
        inputs = jax.random.split(key, steps), lams[:-1], lams[1:]
        return jax.lax.scan(step, (x, jnp.zeros(PATHS)), inputs)[0][1].mean()

    return lambda: float(mean_work(jnp.asarray(starts().numpy()), jax.random.key(np.random.randint(2**31))))


def noise(steps: int, bulk: bool) -> Job:
    def job() -> float:
        draw = BulkNormals(None) if bulk else lambda shape, like: torch.randn(shape)
        for _ in range(steps):
            draw((PATHS, 1), torch.zeros(()))
        return math.nan

    return job


def controlled(name: str, width: int, steps: int, compiled: bool) -> tuple[Job, int]:
    """A physical sampler with the network and the batch that `train` and `estimate` would choose."""
    system = built_in(name).system
    sampler = Architecture("physical", steps, width, knots=65).build(system)
    code = sampler.kernel.compile_steps()
    x = system.start.sample((batch_size(sampler, torch.device("cpu")),))

    @torch.no_grad()
    def job() -> float:
        sampler.run(x, None, compiled=compiled and code)
        assert code[False].active == compiled
        return math.nan

    return job, len(x) * steps


def with_gradients(name: str, paths: int, steps: int) -> dict[str, Job]:
    """One gradient of Φ through the paths: by `simulate`, and by torchsde with `logqp`, on the same network."""
    import torchsde

    system = built_in(name).system
    layers = torch.nn.Sequential(torch.nn.Linear(system.dim + 1, 64), torch.nn.SiLU(), torch.nn.Linear(64, system.dim))

    def control(x: Tensor, t: Tensor) -> Tensor:
        return layers(torch.cat([x, t.expand(len(x), 1)], 1))

    class Process(torch.nn.Module):
        """The state is x and the work so far. f and h share one evaluation of the force."""

        noise_type, sde_type = "diagonal", "ito"

        def f_and_h(self, t: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
            x, lam = state[:, :-1], t.expand(paths, 1).clone().requires_grad_()
            x = x if x.requires_grad else x.detach().requires_grad_()
            gradient, power = torch.autograd.grad(system.energy(x, lam).sum(), (x, lam), create_graph=True)
            return torch.cat([control(x, t) - gradient, power], 1), torch.cat([-gradient, power], 1)

        def f(self, t: Tensor, state: Tensor) -> Tensor:
            drift, self.prior = self.f_and_h(t, state)
            return drift

        def h(self, t: Tensor, state: Tensor) -> Tensor:
            return self.prior

        def g(self, t: Tensor, state: Tensor) -> Tensor:
            return torch.tensor([math.sqrt(2 / system.beta)] * system.dim + [1e-6]).expand_as(state)

    def simulate() -> float:
        found = nfe.simulate(system, control, paths=paths, steps=steps)
        (loss := (found.work - found.log_ratio / system.beta).mean()).backward()
        return loss.item()

    def peer() -> float:
        first = torch.cat([system.start.sample((paths,)), torch.zeros(paths, 1)], 1)
        states, kl = torchsde.sdeint(
            Process(), first, torch.tensor([0.0, 1.0]), method="euler", dt=1 / steps, logqp=True
        )
        (loss := (states[-1, :, -1] + kl[0] / system.beta).mean()).backward()
        return loss.item()

    return {"simulate": simulate, "torchsde": peer}


def differentiated_paths() -> dict[str, dict[str, float]]:
    figures = {}
    for paths in (256, 4096) if find_spec("torchsde") else ():
        seconds, losses = fastest(with_gradients("example1", paths, 64), 5)
        if abs(losses["simulate"] - losses["torchsde"]) > 3 / math.sqrt(paths):
            raise SystemExit(f"The losses differ, so these are not the same process: {losses}")
        figures[f"{paths} paths with gradients"] = {
            "times as fast as torchsde": seconds["torchsde"] / seconds["simulate"]
        }
    return figures


def fastest(jobs: dict[str, Job], rounds: int) -> tuple[dict[str, float], dict[str, float]]:
    """Each job's least seconds, taken in turns after a round that compiles; and what it returned."""
    values = {name: job() for name, job in jobs.items()}
    seconds = dict.fromkeys(jobs, math.inf)
    for _ in range(rounds):
        for name, job in jobs.items():
            began = time.perf_counter()
            job()
            seconds[name] = min(seconds[name], time.perf_counter() - began)
    return seconds, values


def plain_paths(steps: int) -> dict[str, dict[str, float]]:
    makers = {"torchsde": with_torchsde, "jax": with_jax}
    peers = {name: make(steps) for name, make in makers.items() if find_spec(name)} | {"loop": loop(steps)}
    others = {"eager": ours(steps, False), "noise": noise(steps, True), "torch.randn": noise(steps, False)}
    seconds, works = fastest({"neuralfe": ours(steps), **peers, **others}, 3)
    works = {name: work for name, work in works.items() if not math.isnan(work)}
    if max(works.values()) - min(works.values()) > 0.03:
        raise SystemExit(f"The mean works differ, so these are not the same process: {works}")
    return {
        "ns_per_path_step": {name: 1e9 * value / PATHS / steps for name, value in seconds.items()},
        "times_as_fast_as": {name: seconds[name] / seconds["neuralfe"] for name in peers},
        "eager_over_loop": {"time": seconds["eager"] / seconds["loop"]},
        "mean_work": works,
    }


def controlled_paths() -> dict[str, dict[str, float]]:
    figures = {}
    for name, width in (("example1", 32), ("many-well-32", 128)):
        (eager, count), (compiled, _) = (controlled(name, width, 256, flag) for flag in (False, True))
        seconds, _ = fastest({"eager": eager, "compiled": compiled}, 5)
        figures[f"controlled {name}"] = {
            **{f"{key} ns": 1e9 * value / count for key, value in seconds.items()},
            "ratio": seconds["eager"] / seconds["compiled"],
        }
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--json", action="store_true")
    parser.add_argument("--note", help="Saves the table in scripts/results, with this note about the machine.")
    arguments = parser.parse_args()
    figures = plain_paths(200) if arguments.quick else plain_paths(1000) | controlled_paths()
    figures |= differentiated_paths()
    if arguments.note is not None:
        rows = [[title, name, f"{value:.3g}"] for title, row in figures.items() for name, value in row.items()]
        note = f"100,000 plain paths of Example 1, with their work; ours sum the exact weight too. {arguments.note}"
        save_table("speed", "The speed of paths", ["figure", "method", "value"], rows, note=note)
    if arguments.json:
        print(json.dumps({"threads": torch.get_num_threads(), "paths": PATHS, **figures}, indent=2))
        return
    for title, row in figures.items():
        print(f"{title}: " + ", ".join(f"{name} {value:.3g}" for name, value in row.items()))


if __name__ == "__main__":
    main()
