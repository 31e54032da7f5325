"""The stream of losses that trains a physical control and its start, from pools of paths."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from neuralfe.control.objectives import Batch
from neuralfe.control.paths import PathSource
from neuralfe.control.pool import Pool, effective, simulated
from neuralfe.control.tracking import Tracker

_POOL_NUMBERS, _FEWEST_PARTS, _MOST_PARTS = 2**25, 4, 64
_TRUST = 0.5  # The effective fraction of a pool's forward paths, under the present control, below which Φ needs more.


def girsanov_losses(source: PathSource, batch: Batch, objective: str, tracker: Tracker) -> Iterator[Tensor]:
    """Φ is a mean over the present control's paths, so for it a pool serves only while the control stays near.

    Pools grow, since at first the control changes fast.
    """
    sampler, one_way = source.sampler, not source.sampler.system.has_equilibrium
    most = _POOL_NUMBERS // (sampler.steps * (sampler.kernel.cost + 32) * batch.paths)
    most = min(max(most, _FEWEST_PARTS), _MOST_PARTS // (2 if one_way else 1))
    pool, made, parts, stale = None, 0.0, min(2 * _FEWEST_PARTS, most), False
    while True:
        done = sampler.progress.get("share", 0.0)
        if pool is None or stale or 1 - done > (done - made) / 2:  # A last pool would be hardly used.
            pool, made = simulated(source, parts * batch.paths, objective, bool(batch.profile_fraction)), done
            if pool is None:
                yield torch.tensor(math.nan)
                continue
            tracker.judge(pool, objective)
            pool = pool.tempered(source.generator) if one_way and objective == "cross-entropy" else pool
        served, stale = 0, False
        for part in minibatches(pool, batch, source.generator):
            girsanov = part.girsanov(sampler)
            tracker.offer(part, girsanov[-1].detach())
            yield part.loss(objective, girsanov)
            served += 1
            if stale := objective == "phi" and effective(part.simulated - girsanov[-1].detach()) < _TRUST * len(part):
                break
        parts = min(max(2 * served // batch.passes, _FEWEST_PARTS // 2), most)


def minibatches(pool: Pool, batch: Batch, generator: torch.Generator) -> Iterator[Pool]:
    for _ in range(batch.passes):
        order = torch.randperm(len(pool), generator=generator, device=pool.plain.device)
        yield from map(pool.__getitem__, order.tensor_split(max(len(pool) // batch.paths, 1)))
