"""One stiff well, such as a crystal: from a harmonic model to the state, through windows joined by Bennett's ratio."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from neuralfe.diagnostics.evidence import Comparison, Evidence, LadderSeen
from neuralfe.diagnostics.windows import FEWEST_EFFECTIVE
from neuralfe.estimators.populations import SIGMAS, separation
from neuralfe.estimators.windows import Windows, through_windows
from neuralfe.result import Array, Estimate, with_error
from neuralfe.runtime.noise import normal
from neuralfe.systems.problem import Problem
from neuralfe.windows.energy import CostlyEnergy
from neuralfe.windows.expansion import WARM_LAMS, Round, control_variates, expand, refit_when_warm
from neuralfe.windows.sites import Sites, unstable_modes
from neuralfe.windows.split_hmc import SplitChains

_WARM_FRACTION, _MOST_WARM = 0.15, 1500  # Of the evaluations, to refit the model.
_PAIR = 2  # Chains in a window.
_BLOCK = 32  # Steps over which an atom's place is averaged. The first block tunes the steps, and is dropped.
_STEPS_PLANNED = 200  # For each chain, at least, where that leaves a choice of windows.
_MOST_WINDOWS, _MOST_KEPT = 32, 2000
_OUTGROWN = 2.5  # The mean of z², which is 1 in the model.
_FEWEST_ATOMS, _BULK = 7, 24  # Fewer than the second, and not periodic, may be a molecule with several shapes.
_DESCENTS, _NEGLIGIBLE = 8, 15.0  # To look for other wells; and the kT above this one at which they do not count.


def cell_of(system: Problem) -> Tensor | None:
    """The edges of a periodic system of particles, one a row."""
    box = system.particles.box
    return box.diag() if box is not None and is_particles(system) else own_cell(system)


def own_cell(system: Problem) -> Tensor | None:
    """The cell of a system that is declared to be a crystal, which need not be a box."""
    return getattr(system, "cell", None)


def is_particles(system: Problem) -> bool:
    """Whether x looks like the positions of enough atoms to make a solid. A box of 2π holds angles."""
    box, shape = system.particles.box, system.shape
    angles = box is not None and bool(((box - 2 * math.pi).abs() < 1e-4).all())
    return len(shape) == 2 and shape[1] in (2, 3) and shape[0] >= _FEWEST_ATOMS and not angles


class Ladder:
    """βF = −ln ∫ e^(−z²/2) dx + Σ Δf between windows of z²/2 + λ(βV − z²/2), from λ = 0 to 1.

    Z is that of the one well. A crystal that may float has each atom kept at its own site, and its translation counts
    as V/N: the N! ways to fill the sites, over N!, with N of them the same but for a shift. Whether it floats is
    tested, not assumed: an energy that holds it in place gives the plain integral over the well.
    """

    halted = False  # Whether more evaluations would be wasted.
    stride = 1  # The fewest evaluations that `extend` can use.
    owed = 0  # Those that it needs before it has an estimate.

    def __init__(self, energy: CostlyEnergy, planned: int) -> None:
        """Prepares itself within a part of the `planned` evaluations."""
        self.energy, self.planned, self.system, self.run = energy, planned, energy.system, energy.run
        self.generator = self.run.stream(f"one state {energy.end}")
        self.paths, self.ess_fraction = 0, 0.0
        cell = cell_of(self.system)
        self.cell = None if cell is None else cell.to(energy.start)
        self.expansion = expand(energy, self.cell, planned * 2 // 5, self.generator)
        self.model = self.expansion.model
        self.sites = self._sites()
        self.departure: str | None = None
        self.rival: float | None = None
        self.chains: SplitChains | None = None
        self.holds, self.size = False, abs(self.expansion.minimum) + self.model.freedom / 2
        self._steps = 0
        self._block: list[tuple[Tensor, ...]] = []
        self._rows: list[Array] = []  # One a trajectory: its step, its chain, its gap and its control variates.
        self._kept: list[Tensor] = []
        self._stride = 1
        if self.expansion.translation.loose:
            self.halted = True
            return

        warm, evaluations = None, min(int(_WARM_FRACTION * planned), _MOST_WARM)
        for warm in refit_when_warm(self.expansion, energy, evaluations, self.generator):
            self.run.monitor.progress("fit", min(energy.count / evaluations, 1.0))
            if len(warm.x) >= _BLOCK and not self._stays(warm.x[-_BLOCK:]):
                return
        if warm is None:
            return
        self.variates = control_variates(self.model, energy, warm)
        self.rival = self._look_around()
        self._open_windows(warm)
        # A fluid keeps outgrowing each Gaussian that is fitted to it.
        settled = len(warm.x) >= _BLOCK and warm.squares < _OUTGROWN
        # Without a budget to save, a start that is no crystal is better left to the methods that explore.
        moved = self.sites is not None and self.sites.departure(energy.start[None, None], brief=True) is not None
        self.holds = self.sites is not None and self.rival is None and settled and not moved

    def _sites(self) -> Sites | None:
        """None unless x holds the positions of a solid."""
        lattice, shape = self.expansion.lattice, self.system.shape
        if lattice is not None:
            volume = float(lattice.cell.det().abs()) / shape[0]
            return Sites(lattice.sites, lattice.spacing, volume ** (1 / shape[1]))
        if not is_particles(self.system):
            return None
        positions = self.model.centre.reshape(shape)
        spacing = torch.cdist(positions, positions).fill_diagonal_(math.inf).min(1).values
        stray = math.sqrt(float((1 / self.model.stiffness).median()) * shape[1])
        return Sites(positions, spacing, 1.4 * float(spacing.median())) if 2 * stray < spacing.min() else None

    @cached_property
    def _phonons(self) -> dict[str, Any]:
        lattice, hessian = self.expansion.lattice, self.expansion.hessian
        if lattice is None or hessian is None or not self.model.floats:
            return {}
        parts = lattice.sites, lattice.cell, (hessian + hessian.T) / (2 * self.system.beta)
        return self.system.from_hessian(*(part.cpu().numpy() for part in parts))

    def _look_around(self) -> float | None:
        """The energy of another well that descent finds from far out, less this one's. A solid is not disturbed."""
        model, energy = self.model, self.energy
        if self.cell is not None or self.system.max_heat == 1 or (self.sites and self.system.shape[0] >= _BULK):
            return None
        widths, most = (model.modes.square() @ (1 / model.stiffness)).sqrt(), self.planned // 10 // _DESCENTS
        for reach in np.geomspace(3, 3 * self.system.max_heat, _DESCENTS):
            start = model.place(reach * normal((model.freedom,), widths, self.generator))
            x, lowest = energy.minimise(start, widths, min(most, 300), tolerance=0.02)
            if lowest < self.expansion.minimum + _NEGLIGIBLE and model.whiten(x).norm() > 3:
                # Unless a barrier lies between, the descent has only not arrived yet.
                path = self.expansion.bottom.lerp(x, x.new_tensor([[0.25], [0.5], [0.75]]))
                if energy(path, forces=False)[0].max() > max(lowest, self.expansion.minimum) + 1:
                    return lowest - self.expansion.minimum
        return None

    def _stays(self, x: Tensor) -> bool:
        if self.sites is not None:
            self.departure = self.sites.departure(x, brief=True)
        self.halted = self.departure is not None
        return not self.halted

    def _open_windows(self, warm: Round) -> None:
        """About as many as the gap's SD in kT, so that neighbours overlap, and closer where that SD is large.

        Modes that are softer than the model's make it grow as 1/(1 + c(1 − λ)).
        """
        affordable = (self.planned - self.energy.count) // (_PAIR * _STEPS_PLANNED) - 1
        top, middle = (float(warm.gaps[:, k::2].std().nan_to_num(1e3, 1e3)) + 1e-3 for k in (0, 1))
        c = min(max((top / middle - 1) / (1 - WARM_LAMS[1]), 1e-3), 10.0)
        count = max(min(math.ceil(top * math.log1p(c) / c) + 2, affordable, _MOST_WINDOWS), 2)
        self.lams = np.append(0.0, 1 - np.expm1(math.log1p(c) * np.linspace(1, 0, count + 1)[1:]) / c)
        lam = torch.as_tensor(self.lams).to(warm.x).repeat_interleave(_PAIR)
        index = torch.arange(len(lam), device=lam.device)
        starts = warm.x[-1 - index.flip(0) * len(warm.x) // (2 * len(lam)), index % _PAIR * 2]
        # A step's error in the energy grows as λ times its square.
        angles = warm.angles[::2].mean() / lam.sqrt()
        self.chains = SplitChains(self.model, self.energy, starts, lam, angles, self.generator)
        self.stride, self.owed = len(lam), 3 * _BLOCK * len(lam)

    def extend(self, evaluations: int) -> None:
        chains = self.chains
        for _ in range(evaluations // self.stride):
            if self.halted or chains is None:
                self.halted = True
                return
            ended = chains.step(adapt=0.3 if self._steps < _BLOCK else 0.0)
            self._block.append((ended, chains.gap, chains.z, chains.z + chains.lam[:, None] * chains.slope))
            self._steps += 1
            if self._steps % _BLOCK == 0:
                self._close_block()

    def _close_block(self) -> None:
        ended, gaps, z, slopes = map(torch.stack, zip(*self._block, strict=True))
        self._block, centre = [], self.model.centre
        x = self.model.place(z[:, -2 * _PAIR :])
        if (len(z) > _BLOCK // 2 and not self._stays(x)) or self._steps <= _BLOCK or not ended.any():
            return
        columns = [(ended.nonzero() + ended.new_tensor([1, 0]) * (self._steps - len(z))).double(), gaps[ended, None]]
        if self.variates:
            displacement, drift = (self.model.place(part[ended]) - centre for part in (z, slopes))
            columns += [variates(displacement, drift).double() for variates in self.variates]
        self._rows.append(torch.cat(columns, 1).cpu().numpy())
        if self._steps // _BLOCK % self._stride == 0:
            self._kept.append(x[::2, -_PAIR:].flatten(0, 1))
        if len(self._kept) * _BLOCK > _MOST_KEPT:
            self._kept, self._stride = self._kept[::2], 2 * self._stride

    def samples(self) -> tuple[Tensor, Tensor]:
        x = torch.cat(self._kept) if self._kept else self.model.centre[None]
        return x, torch.full_like(x[:, 0], 1 / len(x))

    @property
    def _translation(self) -> float:
        """ln(V/N) for a crystal that floats."""
        if self.cell is None or not self.model.floats:
            return 0.0
        return math.log(float(self.cell.det().abs()) / self.system.shape[0])

    def _series(self) -> list[Array]:
        """Each chain's gaps and control variates, once it has settled."""
        if self._block:
            self._close_block()
        if not self._rows:
            return []
        rows = np.concatenate(self._rows)
        rows = rows[rows[:, 0] >= self._steps // 25]
        # At a wall, integration by parts leaves a term behind.
        columns = slice(2, None if self.energy.infinite == 0 else 3)
        return [rows[rows[:, 1] == chain, columns] for chain in range(_PAIR * len(self.lams))]

    def _through(self, series: list[Array]) -> Windows:
        windows = through_windows(self.lams, series)
        total = windows.estimate.delta_f - self.model.log_volume - self._translation
        return replace(windows, estimate=replace(windows.estimate, delta_f=total))

    def evidence(self, label: str = "") -> Evidence:
        """Of this state's βF, from all samples so far."""
        expansion, series = self.expansion, self._series()
        harmonic, loose = expansion.harmonic - self._translation, expansion.translation.loose
        departure = None if loose else self.departure or self._slow_departure()
        seen = LadderSeen(
            label=label,
            loose=f"{loose} of {self.system.shape[1]}" if loose else None,
            departure=departure,
            rival=self.rival,
            resolution=expansion.resolution,
            undefined=self.energy.undefined,
        )
        evidence = Evidence(
            beta=self.system.beta,
            sampled=Estimate(math.nan, math.inf),
            # Errors of the energy itself, which no amount of sampling removes.
            discretisation=math.hypot(expansion.resolution / 2, expansion.translation.ripple),
            diagnostics=self._figures(harmonic) | ({"left_sites": True} if departure else {}),
            ladders=[seen],
        )
        if loose or departure:
            return evidence
        if min(map(len, series), default=0) >= 4:
            return self._sampled(evidence, series)
        spent = max(self.run.evaluations + self.system.probe_evaluations, 1)
        shortfall = max(3000, 5 * self.system.dim * math.isnan(harmonic)) / spent
        return replace(evidence, sampled=Estimate(harmonic, math.inf), ladders=[replace(seen, shortfall=shortfall)])

    def _slow_departure(self) -> str | None:
        if self.sites is None or len(self._kept) < 4:
            return None
        expansion, x = self.expansion, torch.cat(self._kept).unflatten(0, (-1, _PAIR))
        unstable = unstable_modes(expansion.hessian) if expansion.unstable and expansion.hessian is not None else None
        return self.sites.slow_departure(x, expansion.bottom, expansion.lattice, unstable)

    def _sampled(self, evidence: Evidence, series: list[Array]) -> Evidence:
        windows, plain, others = self._through(series), self._through([part[:, :1] for part in series]), []
        if separation(windows.estimate, plain.estimate) > SIGMAS:  # The forces are not the energy's after all.
            windows, series = plain, [part[:, :1] for part in series]
        elif series[0].shape[1] > 1:
            others.append(Comparison("without control variates", plain.estimate))
        self.paths = sum(map(len, series))
        self.ess_fraction = min(windows.effective * len(self.lams) / self.paths, 1.0)
        figures = {"windows": len(self.lams), "overlap": windows.overlap, "scatter": windows.scatter}
        seen = replace(evidence.ladders[0], effective=windows.effective, overlap=windows.overlap)
        if windows.effective >= FEWEST_EFFECTIVE:
            early, late = (self._through([np.array_split(part, 2)[k] for part in series]).estimate for k in (0, 1))
            seen = replace(seen, halves=(early, late), scatter=(windows.scatter, len(self.lams)))
            figures["drift"] = separation(early, late)
        return replace(
            evidence,
            sampled=windows.estimate,
            freedom=windows.freedom,
            comparisons=others,
            ladders=[seen],
            diagnostics={**evidence.diagnostics, **figures},
        )

    def _figures(self, harmonic: float) -> dict[str, Any]:
        expansion, beta = self.expansion, self.system.beta
        figures = {
            "harmonic": harmonic / beta,
            "minimum_energy": expansion.minimum / beta,
            "relaxed_by": expansion.relaxed_by / beta,
            "unstable_modes": expansion.unstable,
        }
        if expansion.resolution:
            figures["energy_resolution"] = expansion.resolution / beta
        if expansion.lattice is not None:
            figures |= {"atoms": self.system.shape[0], "translations": len(expansion.lattice.moves)}
        if self.sites is not None and self._kept:
            figures["lindemann"] = self.sites.lindemann(self.samples()[0][:, None])
        return figures

    def described(self, evidence: Evidence, rounding: float) -> dict[str, Any]:
        """The diagnostics of a single state, with the lines to print beside its result."""
        figures = {**evidence.diagnostics, **self._phonons}
        figures["notes"] = self._notes(replace(evidence, rounding=rounding).estimate, figures)
        return figures

    def _notes(self, estimate: Estimate, figures: dict[str, Any]) -> list[str]:
        beta, unit, expansion = self.system.beta, f" {self.system.unit or ''}".rstrip(), self.expansion
        harmonic = (expansion.harmonic - self._translation) / beta
        notes = [f"harmonic value: {harmonic:.9g}{unit}"]
        if expansion.translation.loose:
            return []
        if expansion.unstable:
            notes = [f"no harmonic value: {expansion.unstable} modes are unstable at zero temperature"]
        elif math.isnan(harmonic):
            notes = ["no harmonic value: the Hessian would have taken too many of the evaluations"]
        if self.sites is None:
            return [*notes, "Z is that of the well about the start"]
        atoms = self.system.shape[0]
        mean, error = estimate.delta_f / beta / atoms, estimate.stderr / beta / atoms
        figures |= {"per_atom": mean, "per_atom_stderr": error, "harmonic_per_atom": harmonic / atoms}
        notes[0] += "" if math.isnan(harmonic) else f", or {harmonic / atoms:.9g}{unit} per atom"
        notes.insert(0, f"per atom, of {atoms}: {with_error(mean, error)}{unit}")
        if expansion.relaxed_by > 0.01:
            notes.append(f"the start was relaxed, which lowered its energy by {expansion.relaxed_by / beta:.4g}{unit}")
        volume = "V/N" if self.cell is not None else "a volume of 1"
        centre = f"centre of mass: free, and its translation counts as {volume}; " if self.model.floats else ""
        if self.cell is not None and not self.model.floats:
            centre = "centre of mass: not free, since the energy changes under a translation; "
        return [*notes, f"{centre}each atom keeps to its own site"]
