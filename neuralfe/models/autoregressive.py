"""An autoregressive density: each coordinate is a mixture, given the few earlier ones that act on it most."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from neuralfe.errors import InputError
from neuralfe.models import fused, hinges, regression
from neuralfe.models.base import Model
from neuralfe.models.charts import Chart, Structure, find_structure, wrap
from neuralfe.models.dependence import Ordering, alike, couplings, couplings_along, elimination, sparser_axes
from neuralfe.models.necks import Necks, start_hubs, with_necks
from neuralfe.runtime.noise import normal, uniform
from neuralfe.systems.graph import LARGE
from neuralfe.systems.problem import Problem

_TURN = 2 * math.pi

_PARENTS = 12
_NEAREST, _SOURCES = 4, 32  # Where a large state needs more: the parents of a network, and those of its guess.
NARROW_NETWORKS = {"width": 12, "terms": 6}  # Its networks' hidden units, and the components of their mixtures.
_LARGEST_DENSE = 256
_FAR = 8.0  # In SDs of the first samples, which may have seen only the mouth of a funnel.
_TAME = 4.5  # The same, for the squares of a large state, which would build up from one coordinate to the next.
_TAILS = 0.015  # The fraction of draws in which some coordinate comes from a heavy tail.
_HEAVY_TAILS = 0.5  # The mean number of such coordinates, in a draw that explores.
_LANDMARKS = 256
_LAST = 1 - 2**-24  # The largest float32 below 1.
_CACHED_NUMBERS = 2**18  # Hidden units that are computed at once.

Rows = slice | Tensor


class Network(NamedTuple):
    """What some coordinates' networks compute on the way, each (rows, ·, count)."""

    features: Tensor
    near: Tensor
    inner: Tensor  # The hidden units before their activation.
    first_log_scale: Tensor  # The regression's, in whose units the network shifts the location.
    location: Tensor
    log_scale: Tensor


class Autoregressive(Model):
    """q(u) = ∏ q(uᵢ | parents), in a `Chart`'s standardised coordinates u, and in the `order` of `elimination`.

    uᵢ = location + scale·z, where z is a mixture of Gaussians and of a trace of Student's distribution. An angle's
    Gaussians are cut off half a turn from their means. Each coordinate has a small network of its own, on its whitened
    parents and their squares. Where there are too many parents, a linear `guess` from all earlier coordinates joins
    them; or, in a large state, one from its `sources`.

    Tensors have the coordinates first and the samples last, so that all the networks are one batched product.
    """

    name, nudges = "autoregressive", True
    complete = True  # As in `Couplings`, when it was fitted.
    bent: Tensor | None = None  # Which coordinates `fit_hinges` has fitted, if any. It is not saved.
    extra_features, fewest_components = 0, 4  # The first are those that `_centred` adds.
    staple_length = 0  # Only in `Staples`.
    axes: Tensor  # Only if it is `turned`: the chart's coordinates are first multiplied by this.
    _inverted: tuple[Tensor, Tensor] | None = None
    order: Tensor
    centre: Tensor
    spread: Tensor
    angular: Tensor
    parents: Tensor  # (size, inputs): rows of `table`.
    anchor: Tensor  # (size,): the earlier angle that an angle is measured from, or `size` for none.
    means: Tensor
    whitening: Tensor
    unit: Tensor  # (size, 1, 1): the spread of uᵢ about its first location.
    unmixing: Tensor  # Whitens all coordinates; or each one's sources, (size, sources, sources).
    sources: Tensor  # (size, sources), with the number in use and the first `slopes` on them.
    source_counts: Tensor
    slopes: Tensor
    pace: Tensor  # Slows the training of a location that must be precise where the scale is small.
    tails: Tensor  # The heavy tail's part of each conditional: more where many others depend on it.
    period: Tensor  # With `well`, only in a `Washboard`.
    well: Tensor
    reach: Tensor  # (size, 2, 2·features): the terms of the regression that are in use.

    def __init__(
        self,
        system: Problem,
        end: int,
        structure: dict[str, Any] | None = None,
        inputs: int = 1,
        dense: bool = False,
        levelled: bool = False,
        turned: bool = False,
        **large: int,
    ) -> None:
        """Unless it is `levelled`, as in checkpoints of format 1, its networks see only a clamp of far features.

        A `large` state has its own `width` and `terms`, may have a number of `sources`, and has squares that level off.
        """
        layout = {"structure": structure, "inputs": inputs, "dense": dense, "levelled": levelled, "turned": turned}
        super().__init__(system, end, **layout, **large)
        self.levelled, self.turned, sources = levelled, turned, large.get("sources", 0)
        self.chart = Chart(system, Structure(**(structure or {})))
        size, features = self.chart.size, inputs + (dense or sources > 0)
        self.size, self.dense, self.sparse, self.periodic = size, dense, sources > 0, bool(self.chart.angular.any())
        self.width, self.components = (48, 8) if size <= 4 else (32, 6) if size <= 16 else (24, self.fewest_components)
        self.width, self.components = large.get("width", self.width), large.get("terms", self.components)
        self.tame = bool(large)
        self.necks = dict[int, tuple[float, float]]()  # As `start_hubs` returns them. They are not saved.
        buffers = {
            "order": torch.arange(size),
            "centre": torch.zeros(size, dtype=system.dtype),
            "spread": torch.ones(size, dtype=system.dtype),
            "angular": self.chart.angular.clone(),
            "parents": torch.zeros(size, inputs, dtype=torch.long),
            "anchor": torch.full((size,), size),
            "means": torch.zeros(size, features, 1).float(),
            "whitening": torch.zeros(size, features, features).float(),
            "unit": torch.ones(size, 1, 1).float(),
            "reach": torch.zeros(size, 2, 2 * features).float(),
            "pace": torch.ones(size, 1, 1).float(),
            "tails": torch.full((size, 1, 1), _TAILS / size).float(),
            "unmixing": torch.zeros(size, sources, sources).float() if sources else torch.eye(size * dense).float(),
        }
        buffers |= {"axes": torch.eye(size).double()} if turned else {}
        if sources:
            rows = torch.zeros(size, sources, dtype=torch.long)
            buffers |= {"sources": rows, "source_counts": rows[:, 0].clone(), "slopes": rows.float()}
        for name, value in buffers.items():
            self.register_buffer(name, value)
        spaced, zeros = torch.linspace(-1.1, 1.1, self.components), torch.zeros(self.components)
        heads = torch.cat([zeros[:2], -spaced.square() / 2, spaced, zeros - 0.45])
        sizes = torch.tensor([1.0] * features + [0.3] * features + [1.0] * self.extra_features)
        noise = torch.randn(size, self.width, len(sizes) + 1, generator=torch.Generator().manual_seed(0)).float()
        self.first = nn.Parameter(noise[..., 1:] * sizes / features**0.5)
        self.first_bias = nn.Parameter(noise[..., :1].clone())
        self.last = nn.Parameter(torch.zeros(size, len(heads), self.width))
        self.last_bias = nn.Parameter(heads[:, None].repeat(size, 1, 1))
        self.skip = nn.Parameter(torch.zeros(size, 2, 2 * features))  # To the location and the scale.
        self.skip_bias = nn.Parameter(torch.zeros(size, 2, 1))
        self.odds = nn.Parameter(torch.zeros(size, self.components, len(sizes)))
        self.mixing = nn.Parameter(torch.zeros((size, sources) if sources else (size * dense, size * dense)))
        for parameter in self.parameters():
            parameter.data = parameter.data.float()
        self.register_load_state_dict_post_hook(_check_rows)

    @classmethod
    @torch.no_grad()
    def fitted(cls, system: Problem, end: int, x: Tensor) -> Self:
        return cls._along(None, system, end, x)

    @torch.no_grad()
    def refitted(self, x: Tensor) -> Self:
        """A new model of other samples. It keeps any axes, which are dear to find."""
        return (
            self._along(self.axes, self.system, self.end, x) if self.turned else self.fitted(self.system, self.end, x)
        )

    @classmethod
    def _along(cls, axes: Tensor | None, system: Problem, end: int, x: Tensor) -> Self:
        structure = find_structure(system, end, x)
        chart = Chart(system, structure)
        y, angular, energy = chart.encode(x)[0], chart.angular.to(x.device), chart.energy(system, end)
        if not system.has_forces:  # Each force is dear, and their number follows that of the samples.
            y = y[: max(3 * chart.size, 24)]
        if axes is None:
            found, deadline = couplings(energy, y, torch.where(angular, y.cos(), y)), system.meter.deadline
            seconds = math.inf if deadline is None else deadline.left or 0.0
            axes, found = (not angular.any() and sparser_axes(energy, y, found, seconds)) or (None, found)
        else:
            found = couplings_along(axes, energy, y)
        strength, complete = found
        necks = with_necks(energy, y, strength) if axes is None and system.has_forces and not angular.any() else None
        x = x if necks is None else chart.decode(necks.y)
        large = chart.size > LARGE
        most = _SOURCES if large and not angular.any() else _PARENTS
        ordering = elimination(strength, most, range(chart.size)[::-1])
        orderings, types = [ordering], alike(energy, y) if large and axes is None and necks is None else None
        if large and ordering.most <= _PARENTS:  # A chain that is simple from one end may not be so from the other.
            orderings += [elimination(strength, most, ordering.order, inwards) for inwards in (True, False)]
        models = [cls._in_order(system, end, structure, axes, one, x, types, necks) for one in orderings]
        model = min(models, key=lambda one: regression.entropy(one, x)) if len(models) > 1 else models[0]
        model.complete = complete
        return model

    @classmethod
    def _in_order(
        cls,
        system: Problem,
        end: int,
        structure: Structure,
        axes: Tensor | None,
        ordering: Ordering,
        x: Tensor,
        types: Tensor | None,
        necks: Necks | None,
    ) -> Self:
        (order, parents, needed), chart = ordering, Chart(system, structure)
        size, is_angle, place = chart.size, chart.angular.tolist(), {axis: index for index, axis in enumerate(order)}
        guessed = needed > _PARENTS and not any(is_angle)
        dense = guessed and (size <= LARGE or (size <= _LARGEST_DENSE and needed > size / 2))
        sources = max(map(len, parents)) if guessed and not dense else 0
        if types is not None and needed <= _PARENTS:  # So that like coordinates have like parents in each place.
            parents = [sorted(near, key=lambda axis: -place[axis]) for near in parents]
        # An angle has a second row in the table, for its sine.
        rows = [[place[axis] + size * k for axis in near for k in range(1 + is_angle[axis])] for near in parents]
        inputs = min(max(1, *map(len, rows)), _NEAREST if sources else _PARENTS + 4 * any(is_angle))
        layout: dict[str, Any] = {"inputs": inputs, "dense": dense, "levelled": True, "turned": axes is not None}
        layout |= NARROW_NETWORKS | {"sources": sources} if size > LARGE else {}
        model = cls(system, end, structure=structure.plain(), **layout).to(x.device)
        if axes is not None:
            model.axes.copy_(axes)
        model.order.copy_(torch.tensor(order))
        model.angular.copy_(chart.angular[order])
        counts, table = (
            torch.tensor([*map(len, rows)]),
            torch.tensor([(near + [0] * _SOURCES)[:_SOURCES] for near in rows]),
        )
        model.parents.copy_(table[:, :inputs])
        model.whitening[:, :, :inputs] = (torch.arange(inputs) < counts[:, None])[:, None]
        if sources:
            model.sources.copy_(table[:, :sources])
            model.source_counts.copy_(counts)
        model.regress(x, None if types is None else types[order], necks)
        return model

    @property
    def used(self) -> Tensor:
        """Which of `parents` count."""
        return self.whitening.abs().sum(1)[:, : self.parents.shape[1]] > 0

    def child_counts(self, among: Rows = slice(None)) -> Tensor:
        """How many of the coordinates `among` have each as a parent, (size,)."""
        return torch.bincount(self.parents[among][self.used[among]] % self.size, minlength=self.size)

    def residuals(self, x: Tensor) -> Tensor:
        """Each coordinate less its location, over its scale: (count, size)."""
        return self.standardised(x)[0].T

    def standardised(self, x: Tensor) -> tuple[Tensor, Tensor]:
        table, values = self.columns(self.encode(x)[0])
        location, log_scale = (part[:, 0] for part in self.network(table)[-2:])
        offsets = torch.where(self.angular[:, None], wrap(values - location), values - location)
        return offsets / log_scale.exp(), log_scale

    def regress(self, x: Tensor, types: Tensor | None = None, necks: Necks | None = None) -> None:
        """The first fit, to the samples `x`. Coordinates of one of the `types` have the same law."""
        children = self.child_counts()
        self.tails.copy_((_TAILS * (1 + children) / (1 + children).sum())[:, None, None])
        regression.regress(self, x, types=types, narrowing=None if necks is None else necks.narrowing)
        if necks is not None:
            self.necks = start_hubs(self, necks.marginals)
            self.landmarks = x[(necks.narrowing != 1).any(1)][:_LANDMARKS]
            self.samples_astray = necks.hold_the_samples
        elif self.size > LARGE and regression.runs_away(self, x):
            regression.regress(self, x, linear=True, types=types)
        if self.size > LARGE and not (self.dense or self.periodic or self.extra_features):
            hinges.fit_hinges(self, x)

    def ordered(self, x: Tensor) -> tuple[Tensor, Tensor]:
        y, log_det = self.chart.encode(x)
        return (y.double() @ self.axes.T if self.turned else y)[:, self.order], log_det

    def encode(self, x: Tensor) -> tuple[Tensor, Tensor]:
        y, log_det = self.ordered(x)
        return ((y - self.centre) / self.spread).float(), log_det - self.spread.double().log().sum()

    def decoded(self, u: Tensor) -> Tensor:
        """The chart's coordinates, (count, size), from u, (size, count)."""
        y = torch.addcmul(self.centre[:, None], self.spread[:, None], u.to(self.centre))[self.order.argsort()]
        return ((self.inverse_axes @ y.double()).to(y) if self.turned else y).T.contiguous()

    @property
    def inverse_axes(self) -> Tensor:
        """Kept for as long as the axes stay the same."""
        if (
            self._inverted is None
            or self._inverted[0].device != self.axes.device
            or not self._inverted[0].equal(self.axes)
        ):
            self._inverted = self.axes.clone(), torch.linalg.inv(self.axes)
        return self._inverted[1]

    def columns(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The table of inputs, and the values, in which an angle is measured from its anchor."""
        u = y.T.contiguous()
        return self.table(u), u - nn.functional.pad(u, (0, 0, 0, 1))[self.anchor] if self.periodic else u

    def log_density(self, y: Tensor) -> Tensor:
        table, values = self.columns(y)
        if fused.serves(self.unit):
            return fused.log_density(self.conditionals(), table, values)
        guesses = self.guesses()
        block = max(_CACHED_NUMBERS // (self.width * len(y)), 1) * (8 if torch.is_grad_enabled() else 1)
        total = y.new_zeros(len(y), dtype=torch.float64)
        for rows in (slice(first, first + block) for first in range(0, self.size, block)):
            total = total + self._log_conditional(values[rows], rows, self._heads(table, rows, guesses))
        return total

    @torch.no_grad()
    def sample(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        return self._from_noise(uniform((2, self.size, count), self.unit, generator), generator)

    @torch.no_grad()
    def nudged(self, x: Tensor, steps: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """A Crank–Nicolson step (Cotter, Roberts, Stuart and White, Stat. Sci. 28, 424) of the noise that draws x."""
        table, values = self.columns(self.encode(x)[0])
        fresh, steps = uniform((2, *values.shape), values, generator), steps.to(values)
        if fused.serves(self.unit):
            pick, level = fused.noise_of(self.conditionals(), table, values, fresh)
        else:
            pick, level = self._noise_of(values, self._heads(table, slice(None), self.guesses()), *fresh[:, :, None])
        # Few coordinates get a new component, since that moves one by its whole width.
        again = uniform(pick.shape, pick, generator) / (steps * steps / 4)
        kicks = steps * 0.5**0.5 * normal(level.shape, level, generator)
        level = ((1 - steps * steps).sqrt() * level.clamp(-_LAST, _LAST).erfinv() + kicks).erf()
        noise = torch.stack([again.where(again < 1, pick), (level / 2 + 0.5).clamp(max=_LAST)])
        return self._from_noise(noise, generator)

    def _from_noise(self, noise: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        if fused.serves(self.unit):
            u, total = fused.sample(self.conditionals(), noise, self.periodic)
        else:
            u, total = self._in_turn(noise)
        return self.chart.draw(self.decoded(u), total - self.spread.double().log().sum(), generator)

    def conditionals(self) -> fused.Conditionals:
        guesses = self.guesses()
        sizes = self.size, self.parents.shape[1], self.width, self.components
        guessed = 0 if guesses is None else guesses.shape[1], self.staple_length
        options = *guessed, bool(self.extra_features), self.levelled, self.tame
        trained = self.first, self.first_bias, self.last, self.last_bias, self.skip, self.skip_bias, self.odds
        rows = self.parents, self.anchor, *((self.sources, self.source_counts) if self.sparse else (None, None))
        fixed = *rows, self.angular, self.means, self.whitening, self.unit, self.pace, self.tails
        ripples = (self.period, self.well) if self.extra_features else (self.unit, self.unit)
        guesses = self.unmixing if guesses is None else guesses
        return fused.Conditionals((*sizes, *options), (*trained, guesses), (*fixed, self.reach, *ripples))

    def _in_turn(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        """u, (size, count), and its log-density."""
        count, guesses = noise.shape[-1], self.guesses()
        u, table = noise.new_zeros(self.size + 1, count), noise.new_zeros(self.size * 2, count)
        total = u.new_zeros(count, dtype=torch.float64)
        for rows, angular in self._batches(count):
            heads = self._heads(table, rows, guesses)
            value = self._draw(heads, angular, self.tails[rows], *noise[:, rows, None])
            total += self._log_conditional(value, rows, heads)
            u[rows] = value = wrap(value + u[self.anchor[rows]]) if angular else value
            table[rows] = value.cos() if angular else value
            if angular:
                table[self.size :][rows] = value.sin()
        return u[:-1], total

    def _batches(self, count: int) -> Iterator[tuple[Rows, bool]]:
        """Coordinates of one kind whose parents have all been drawn, which are then drawn together."""
        depths = list[int]()
        for index, earlier in enumerate(self._earlier()):
            depths.append(index if self.dense else 1 + max((depths[parent] for parent in earlier), default=-1))
        levels, most = dict[tuple[int, bool], list[int]](), max(_CACHED_NUMBERS // (self.width * count), 1)
        for index, key in enumerate(zip(depths, self.angular.tolist(), strict=True)):
            levels.setdefault(key, []).append(index)
        for (_, angular), members in sorted(levels.items()):
            for part in (members[first : first + most] for first in range(0, len(members), most)):
                adjacent = part[-1] - part[0] == len(part) - 1
                yield slice(part[0], part[-1] + 1) if adjacent else self.order.new_tensor(part), angular

    def _earlier(self) -> list[list[int]]:
        """The coordinates that each depends on, unless it is `dense`."""
        if self.sparse:
            return [own[:count] for own, count in zip(self.sources.tolist(), self.source_counts.tolist(), strict=True)]
        parents = (self.parents % self.size).masked_fill(~self.used, self.size).tolist()
        return [[parent for parent in own if parent < index] for index, own in enumerate(parents)]

    def table(self, u: Tensor) -> Tensor:
        return torch.cat([torch.where(self.angular[:, None], u.cos(), u), u.sin()]) if self.periodic else u

    def guesses(self) -> Tensor | None:
        """The regression of each coordinate on the earlier ones, corrected along the whitened directions."""
        if self.sparse:
            return self.slopes + (self.mixing[:, None] @ self.unmixing)[:, 0]
        if not self.dense:
            return None
        rows = self.unmixing - self.mixing.tril(-1) @ self.unmixing / math.sqrt(self.size)
        return -(rows / self.unmixing.diagonal()[:, None]).tril(-1)

    def inputs(self, table: Tensor, rows: Rows, guesses: Tensor | None) -> Tensor:
        parents = self.parents[rows]
        inputs = table.index_select(0, parents.flatten()).unflatten(0, parents.shape)
        if guesses is None:
            return inputs
        if self.dense:
            return torch.cat([inputs, (guesses[rows] @ table[: self.size])[:, None]], 1)
        guess = nn.functional.embedding_bag(self.sources[rows], table, mode="sum", per_sample_weights=guesses[rows])
        return torch.cat([inputs, guess[:, None]], 1)

    def _features(self, table: Tensor, rows: Rows, guesses: Tensor | None) -> Tensor:
        return self.with_squares(self.whitening[rows] @ (self.inputs(table, rows, guesses) - self.means[rows]))

    def near(self, features: Tensor) -> Tensor:
        """Logarithmic beyond `_FAR`, so that the networks can tell far places apart, and yet stay tame there."""
        within = features.clamp(-_FAR, _FAR)
        return within + 3 * features.sign() * (features.abs() / _FAR).clamp(min=1.0).log() if self.levelled else within

    def with_squares(self, whitened: Tensor) -> Tensor:
        whitened = whitened.clamp(-1e4, 1e4)
        near = whitened.clamp(-_TAME, _TAME) if self.tame else whitened
        return torch.cat([whitened, 0.4 * (near * near - 1)], 1)

    def _regressed(self, features: Tensor, rows: Rows) -> tuple[Tensor, Tensor, Tensor]:
        """The location and log-scale that the networks correct, and their inputs."""
        near = self.near(features)
        skip, unit = self.skip[rows] * self.reach[rows], self.unit[rows]
        # Far from the samples only the location's regression goes on as it began.
        location = torch.baddbmm(self.skip_bias[rows, :1], skip[:, :1], features)
        log_scale = torch.baddbmm(self.skip_bias[rows, 1:], skip[:, 1:], near if self.levelled else features)
        origin, near = self._centred(unit * self.pace[rows] * location, rows, near)
        return origin, log_scale.clamp(-20, 20) + unit.log(), near

    def network(self, table: Tensor, rows: Rows = slice(None)) -> Network:
        features = self._features(table, rows, self.guesses())
        origin, log_scale, near = self._regressed(features, rows)
        inner = torch.baddbmm(self.first_bias[rows], self.first[rows], near)
        shared = torch.baddbmm(self.last_bias[rows, :2], self.last[rows, :2], nn.functional.silu(inner), alpha=0.4)
        location = torch.addcmul(origin, log_scale.exp(), shared[:, :1])
        return Network(features, near, inner, log_scale, location, log_scale + shared[:, 1:].clamp(-8, 8))

    def shift_information(self, table: Tensor, values: Tensor, rows: Rows) -> Tensor:
        """The mean square of ∂ ln q/∂z over the last few columns, (rows, 1, 1); but at least 1, as for a Gaussian."""
        heads = self._heads(table[:, -64:], rows, self.guesses())
        terms, _, gaps, _ = self._parts(values[rows, -64:], rows, heads)
        scores = (terms[:, 1:] * gaps * (-heads[-1]).exp()).sum(1, keepdim=True) / terms.sum(1, keepdim=True)
        return scores.nan_to_num().square().mean(-1, keepdim=True).clamp(min=1.0)

    def _heads(self, table: Tensor, rows: Rows, guesses: Tensor | None) -> tuple[Tensor, ...]:
        """Location and log-scale, (rows, 1, count); the logits, means and log-SDs, (rows, components, count)."""
        origin, log_scale, near = self._regressed(self._features(table, rows, guesses), rows)
        hidden = nn.functional.silu(torch.baddbmm(self.first_bias[rows], self.first[rows], near))
        outputs = torch.baddbmm(self.last_bias[rows], self.last[rows], hidden, alpha=0.4)
        shared, logits, means, log_sds = outputs.split([2, *[self.components] * 3], 1)
        shift, growth = shared.chunk(2, 1)
        location = torch.addcmul(origin, log_scale.exp(), shift)
        logits = torch.baddbmm(logits, self.odds[rows], near, alpha=2.0).clamp(-20, 20)
        return location, log_scale + growth.clamp(-8, 8), logits, means, log_sds.clamp(-7, 3)

    def _centred(self, location: Tensor, rows: Rows, features: Tensor) -> tuple[Tensor, Tensor]:
        """What the network corrects, given the regression's `location`; and its inputs."""
        return location, features

    def _log_conditional(self, value: Tensor, rows: Rows, heads: tuple[Tensor, ...]) -> Tensor:
        """Summed over the rows. The heavy tail keeps each density far above underflow, so no logarithms are summed."""
        return (self._parts(value, rows, heads)[0].sum(1, keepdim=True).log() - heads[1]).sum((0, 1))

    def _parts(self, value: Tensor, rows: Rows, heads: tuple[Tensor, ...]) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The terms of z's density, the tail's first; z; its distance from each mean in SDs; and the uncut mass."""
        location, log_scale, logits, means, log_sds = heads
        shrink, sharpness, heavy = (-log_scale).exp(), (-log_sds).exp(), self.tails[rows]
        z = ((value[:, None] - location) * shrink).clamp(-1e9, 1e9)
        gaps, tail, cuts = z - means, 4 * (8 + z * z).rsqrt() ** 3, z.new_ones(())
        if self.periodic:
            angular = self.angular[rows, None, None]
            period = torch.where(angular, _TURN * shrink, 1e12)
            gaps = gaps - period * (gaps / period).round().detach()
            cuts, tail = (period * sharpness * 8**-0.5).clamp(max=5).erf(), torch.where(angular, 1 / period, tail)
        gaps = (gaps * sharpness).clamp(-12, 12)
        terms = logits.softmax(1) * sharpness * (-0.5 * gaps * gaps).exp() * ((1 - heavy) / math.sqrt(_TURN) / cuts)
        return torch.cat([heavy * tail, terms], 1), z, gaps, cuts

    def _noise_of(self, values: Tensor, heads: tuple[Tensor, ...], choice: Tensor, within: Tensor) -> Tensor:
        """A `pick` and a level, from −1 to 1, that `_draw` turns into `values`, at random among those that do."""
        terms, z, gaps, cuts = self._parts(values, slice(None), heads)
        which = (terms.cumsum(1)[:, :-1] < choice * terms.sum(1, keepdim=True)).sum(1, keepdim=True)
        chances = torch.cat([self.tails.expand_as(z), (1 - self.tails) * heads[2].softmax(1)], 1)
        tail = torch.where(self.angular[:, None, None], wrap(z * heads[1].exp()) / math.pi, z * (8 + z * z).rsqrt())
        levels = torch.cat([tail, (gaps * 0.5**0.5).erf() / cuts], 1)
        return torch.stack([part.gather(1, which)[:, 0] for part in (chances.cumsum(1) - within * chances, levels)])

    def _draw(self, heads: tuple[Tensor, ...], angular: bool, tails: Tensor, pick: Tensor, level: Tensor) -> Tensor:
        """From two uniform numbers each, of which the first picks a component."""
        location, log_scale, logits, means, log_sds = heads
        level, scale, ladder = 2 * level - 1 + 2**-24, log_scale.exp(), logits.exp().cumsum(1)
        which = (ladder[:, :-1] < (pick - tails) / (1 - tails) * ladder[:, -1:]).sum(1, keepdim=True)
        sd = log_sds.gather(1, which).exp()
        tail = math.pi * level / scale if angular else level * (8 / ((1 - level) * (1 + level))).sqrt()
        level = level * (_TURN * 8**-0.5 / (scale * sd)).erf() if angular else level
        z = torch.where(pick < tails, tail, means.gather(1, which) + sd * 2**0.5 * level.erfinv())
        return (location + scale * z).clamp(-1e15, 1e15)[:, 0]


@contextmanager
def with_heavy_tails(model: Model) -> Iterator[None]:
    """For a time, every autoregressive density in `model` draws from its heavy tails often. ln q follows."""
    usual = {part: part.tails for part in model.modules() if isinstance(part, Autoregressive)}
    for part, tails in usual.items():
        part.tails = tails.clamp(min=_HEAVY_TAILS / part.size)
    try:
        yield
    finally:
        for part, tails in usual.items():
            part.tails = tails


def _check_rows(model: Autoregressive, _: object) -> None:
    """The C kernel reads the rows that a checkpoint names, and does not check them."""
    limits = [(model.parents, model.size * (1 + model.periodic)), (model.anchor, model.size + 1)]
    limits += [(model.sources, model.size), (model.source_counts, model.sources.shape[1] + 1)] if model.sparse else []
    limits += [(model.angular.long(), 1 + model.periodic)]
    for rows, count in limits:
        if ((rows < 0) | (rows >= count)).any():
            raise InputError("The saved model refers to a coordinate that it lacks, so it is damaged. Train again.")
