"""A liquid's or a crystal's free energy by windows from a surrogate potential, from few costly evaluations."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from neuralfe.diagnostics.audit import audit
from neuralfe.diagnostics.evidence import Evidence, LadderSeen
from neuralfe.diagnostics.verdict import LARGEST_ERROR
from neuralfe.diagnostics.windows import FEWEST_EFFECTIVE
from neuralfe.errors import InputError
from neuralfe.estimators.averages import Observable
from neuralfe.estimators.quadrature import Mean
from neuralfe.result import Array, Estimate, Profile, WeightedSamples
from neuralfe.runtime.budget import Budget
from neuralfe.runtime.run import Run
from neuralfe.runtime.threads import on_all_cores
from neuralfe.systems.material import Material
from neuralfe.systems.problem import Problem
from neuralfe.windows.estimator import average_along
from neuralfe.windows.sites import unstable_modes
from neuralfe.windows.surrogate.barostat import deformation
from neuralfe.windows.surrogate.basis import MOST_SPECIES
from neuralfe.windows.surrogate.correction import PAIR, Correction
from neuralfe.windows.surrogate.curve import Curve, place_on_path, temperature_nodes
from neuralfe.windows.surrogate.learning import Learner
from neuralfe.windows.surrogate.legs import Node
from neuralfe.windows.surrogate.order import bound_fraction
from neuralfe.windows.surrogate.phase import PhaseWatch

_MOVES = 16  # Of the surrogate's own chains for each evaluation, where no clock decides.
_LEARNING, _LATEST = 0.12, 0.3  # Parts of the budget: for a fit that has settled, and for one that has not.
_ROUNDS, _FEWEST_ROUNDS = 24, 4  # Of learning, once it has settled.
_PILOT, _PILOT_MOVES = 0.05, 600  # The most of the budget, and of a walker's moves, for finding the cell.
_A_WINDOW, _POOR = 1.5, 3.0  # SDs of the gap in kT: across one window; and where other methods should have a try.
_WANTED = 60  # Samples of each chain, where that leaves a choice of windows.
_ADAPTING = 30  # Rounds in which proposals find their length.
_FIRST_MOVES = 64  # At each node.
_GROWTH = 0.25  # Of the work so far, between two looks at the errors.
_METHOD = "surrogate potential, and Bennett's ratio through windows"


class Surrogate:
    """`evaluations` size its stages. Unless it is `required`, it declines an energy that it cannot imitate."""

    name, collective, confident, free_checks = "the surrogate potential", False, True, False

    def __init__(
        self,
        system: Problem,
        material: Material,
        run: Run,
        evaluations: float,
        observable: Observable | None,
        required: bool,
    ) -> None:
        self.system, self.material, self.run, self.observable = system, material, run, observable
        self.planned, self.required, self.phase = int(evaluations), required, PhaseWatch(material)
        self.thermal = temperature_nodes(material)
        self.curve: Curve | None = None
        self.corrections: list[Correction] = []
        self.changed: LadderSeen | None = None  # The first temperature at which the phase did not hold in the pilot.
        self.learned = 0  # Rounds.
        self.work = 0.0  # Moves at the nodes, in those of the surrogate itself.
        self.spent = {"nodes": 0.0, "corrections": 0.0}  # Seconds.

    def prepare(self, budget: Budget) -> bool:
        if self.material.kinds.max() >= MOST_SPECIES:
            raise InputError(
                f"A surrogate takes at most {MOST_SPECIES} elements. With more, only a crystal at one temperature and "
                "without a pressure can be computed."
            )
        learner = Learner(self.material, self.thermal, np.random.default_rng(self.run.seed_for("surrogate")))
        self.asymmetry = learner.asymmetry()
        if not self.asymmetry <= LARGEST_ERROR:  # A little, as from a real-space grid, only adds to the error.
            if not self.required:
                return False
            exchanged = "" if self.material.solid else ", and like atoms change places"
            raise InputError(
                f"The energy changes by {self.asymmetry:.2g} kT when all atoms move together{exchanged}. Remove any "
                "external field, restraint or fixed bond, or refine the calculator's grid."
            )
        self._learn(learner, budget)
        self.fit = learner.refit()
        if not self.required and self.fit.error > _POOR:
            return False
        self._find_cells(learner, budget)
        if changed := self._changed_in_pilot(learner):
            sound, self.changed = changed
            self.thermal = self.thermal[: sound if sound > 2 else 0]
        if len(self.thermal):
            self._open(learner)
        return self.required or self.changed is None

    def _used(self, budget: Budget) -> float:
        return budget.used(self.run.evaluations, self.planned)

    def _learn(self, learner: Learner, budget: Budget) -> None:
        settled = 0
        for calm in learner.rounds():
            self.learned += 1
            settled, used = settled + 1 if calm else settled // 2, self._used(budget)
            self.run.monitor.progress("fit", min(max(settled / _ROUNDS, used / _LATEST), 1.0))
            enough = settled >= _FEWEST_ROUNDS and (used > _LEARNING or settled * len(learner.walkers) >= 4 * _ROUNDS)
            if enough or used > _LATEST or (not calm and self.phase.change(learner.walkers[:1]) and used > _LEARNING):
                return

    def _find_cells(self, learner: Learner, budget: Budget) -> None:
        on_all_cores(lambda walker: walker.tune(40), learner.walkers)
        for walker in learner.walkers:
            walker.moves = walker.refused = 0
        for barostat in learner.barostats:
            barostat.visited = []
        timed = self.run.seconds is not None
        most = _PILOT_MOVES if timed else min(_PILOT * _MOVES * self.planned / len(learner.walkers), _PILOT_MOVES)
        done, last = 0, self._used(budget) + _PILOT
        while learner.barostats and (done < 100 or (done < most and self._used(budget) < last)):
            on_all_cores(lambda barostat: barostat.run(25, limit=0.1), learner.barostats)
            done += 25
            self.run.monitor.progress("cell", min(done / most, 1.0))
            if self.phase.change(learner.walkers[:1]):
                return

    def _changed_in_pilot(self, learner: Learner) -> tuple[int, LadderSeen] | None:
        for index, walker in enumerate(learner.walkers):
            if change := self.phase.change([walker]):
                return index % len(self.thermal), self._seen_as(change, 1 / walker.beta)
        return None

    def _seen_as(self, change: str, thermal: float) -> LadderSeen:
        seen = LadderSeen(label=self.material.label(thermal))
        return replace(seen, departure=change) if self.material.solid else replace(seen, not_liquid=change)

    def _open(self, learner: Learner) -> None:
        count, material = len(self.thermal), self.material
        walkers, rates, spreads = learner.walkers[:count], [np.zeros((3, 3))] * count, list[Any]([None] * count)
        if learner.barostats:
            barostats = learner.barostats if count == 1 else learner.barostats[:count]
            rates, spreads = place_on_path(barostats, len(barostats[0].visited))
            on_all_cores(lambda walker: walker.tune(20), walkers)
        self.run.monitor.progress("path", 0.0)
        self.curve = Curve(material, walkers, rates, self.fit.offset, None if material.solid else learner.repulsion())
        on_all_cores(Node.settle, self.curve.nodes)
        self.run.monitor.progress("path", 1.0)
        affordable = (self.planned - self.run.evaluations) // (count * PAIR * _WANTED)
        windows = max(min(math.ceil(self.fit.error / _A_WINDOW) + 1, affordable), 2)
        self.corrections = [
            Correction(material, self.fit, walker, windows, spread, learner.has_stress)
            for walker, spread in zip(walkers, spreads, strict=True)
        ]
        self.has_stress, self.frames, cell = learner.has_stress, len(learner.recent), walkers[0].cell
        self.phonons = {}
        if cell.sites is not None:
            hessian = cell.hessian(self.fit.potential)
            self.phase.unstable = unstable_modes(torch.from_numpy(hessian))
            self.phonons = self.system.from_hessian(cell.sites, cell.edges, hessian)
            self.phonons["unstable_modes"] = self.phase.unstable.shape[1]

    def extend(self, budget: Budget) -> None:
        """With a clock, spends on the part whose variance falls faster; without one, on both in a fixed ratio."""
        run, chains = self.run, sum(len(one.chains) for one in self.corrections)
        most = run.allowed if budget.left is not None else self.planned
        whole = budget.left is not None and run.seconds is None and budget.left > 0.9 * (run.budget.left or math.inf)
        while self.curve is not None and (whole or budget.used(0, 1) < 1) and self._sound()[0]:
            rounds = self.corrections[-1].rounds
            # Differences for the stress may take six more evaluations at each temperature.
            left = (most - run.evaluations - 6 * len(self.corrections)) / chains
            count = int(min(left, max(_GROWTH * rounds, 8)))
            if run.seconds is None:
                if count < 1:
                    return
                self._correct(count, most, Budget(None) if whole else budget)
                self._integrate(self.curve, _MOVES * run.evaluations - self.work, Budget(None))
            elif count >= 1 and self._correction_pays(self.curve):
                self._correct(count, most, budget)
            else:
                self._integrate(self.curve, _GROWTH * self.work, budget)

    def _correction_pays(self, curve: Curve) -> bool:
        run, rounds = self.run, self.corrections[-1].rounds
        if not self.work or rounds < 8:
            return rounds < 8
        # The evaluations are a clock too, and must not end the job before the seconds do.
        if run.evaluations / run.allowed > 0.88 * run.stopwatch.elapsed / (run.seconds or math.inf):
            return False
        nodes, corrections = (np.square(part).mean(0) for part in curve.weights(len(self.thermal)))
        windows = [one.through() for one in self.corrections]
        own = corrections @ [min(one.estimate.stderr, 10.0) ** 2 for one in windows]
        theirs = nodes @ [node.mean().variance for node in curve.nodes]
        starved = min(one.effective for one in windows) < 5 * FEWEST_EFFECTIVE
        spent, other = self.spent["corrections"], self.spent["nodes"]
        return bool(own / spent > theirs / other or (starved and spent < 2 * other))

    def _progress(self) -> None:
        fraction = self.run.budget.used(self.run.evaluations, self.planned)
        self.run.monitor.progress("sample", min(fraction, 1.0))

    def _correct(self, rounds: int, most: float, budget: Budget) -> None:
        began, chains = self.run.stopwatch.elapsed, [chain for one in self.corrections for chain in one.chains]
        for _ in range(rounds):
            on_all_cores(lambda chain: chain.propose(), chains)
            for one in self.corrections:
                one.judge(adapt=one.rounds < _ADAPTING)
            self._progress()
            if budget.used(0, 1) >= 1 or self.run.evaluations + len(chains) + 6 * len(self.corrections) > most:
                break
        self.spent["corrections"] += self.run.stopwatch.elapsed - began

    def _integrate(self, curve: Curve, work: float, budget: Budget) -> None:
        """Shares out `work` as Neyman does: to each node by its weight and SD, over the root of its cost."""
        began, nodes = self.run.stopwatch.elapsed, curve.nodes
        costs = np.array([node.walker.work for node in nodes]) / self.corrections[0].chains[0].walker.work
        done, moves = np.array([node.moves for node in nodes]), np.full(len(nodes), float(_FIRST_MOVES))
        if self.work:
            means, weights = [node.mean() for node in nodes], np.square(curve.weights(len(self.thermal))[0]).mean(0)
            shares = np.sqrt(weights * [mean.variance for mean in means] * done / costs) + 1e-300
            shares = np.maximum(shares, 0.2 * shares.mean())
            wanted = shares / (shares @ costs) * (self.work + work)
            wanted = np.maximum(wanted, done * [min(3 * FEWEST_EFFECTIVE / mean.effective, 2.0) for mean in means])
            if budget.left is not None:
                work = min(work, 1.02 * budget.left * self.work / self.spent["nodes"])
            moves = (wanted - done).clip(0)
            moves *= max(work, 0.0) / max(moves @ costs, 1e-9)
        # The longest first, so that the threads end together.
        on_all_cores(lambda k: nodes[k].extend(moves[k]), list(np.argsort(-moves * costs)))
        self.work = float(costs @ [node.moves for node in nodes])
        self.spent["nodes"] += self.run.stopwatch.elapsed - began
        self._progress()

    def _sound(self) -> tuple[int, LadderSeen | None]:
        """How many temperatures, from the first, have kept their phase; and what was seen at the next."""
        assert self.curve is not None
        on_the_way = (self.phase.change([node.walker]) for leg in self.curve.legs for node in leg.nodes)
        for index, one in enumerate(self.corrections):
            change = self.phase.change([chain.walker for chain in one.chains[-PAIR:]], one.snapshots)
            change = change or (self.phase.change([self.curve.slopes[index].walker]) if self.curve.slopes else None)
            if change := change or next(filter(None, on_the_way), None):
                return index if index > 2 else 0, self._seen_as(change, 1 / one.beta)
        return len(self.corrections), self.changed

    def evidence(self) -> Evidence | None:
        material, curve = self.material, self.curve
        sound, changed = (0, self.changed) if curve is None else self._sound()
        fields = {"method": _METHOD, "paths": 0, "ess_fraction": 0.0, "weight_sd": math.inf}
        figures: dict[str, Any] = {"surrogate": str(self.fit.form), "surrogate_error": self.fit.error}
        ladders = [] if changed is None else [changed]
        evidence = Evidence(
            beta=self.system.beta, sampled=Estimate(math.nan, math.inf), ladders=ladders, diagnostics=figures
        )
        if curve is None or not sound:
            # A surrogate that has hardly learned says nothing of the phase.
            return replace(evidence, fields=fields) if self.learned >= 2 * _FEWEST_ROUNDS else None
        if not self.work or self.corrections[-1].rounds < 5:
            return None

        means, windows = [node.mean() for node in curve.nodes], [one.through() for one in self.corrections]
        relaxed = [one.relaxation() for one in self.corrections]
        corrections = [
            Mean(w.estimate.delta_f + fall.delta_f, w.estimate.stderr**2 + fall.stderr**2, w.effective, w.freedom)
            for w, (fall, _) in zip(windows, relaxed, strict=True)
        ]
        total = curve.total(means, corrections, sound)
        held = curve.within(sound)
        ladders += [self._seen_at(*pair) for pair in zip(self.corrections[:sound], windows, strict=False)]
        ladders.append(self._seen_on_the_way(curve, means, corrections, sound, float(total.rough[held].max())))
        if changed is not None:
            where_it_holds = replace(evidence, sampled=Estimate(0.0, 0.0), ladders=ladders[1:])
            figures["reliable_where_it_holds"] = audit(where_it_holds).reliable
        rough = np.hypot(total.rough, self.asymmetry)
        shut_out = np.abs(curve.weights(sound)[1] @ [one.shut_out for one in self.corrections])
        paths = sum(one.rounds * len(one.chains) for one in self.corrections)
        estimate = Estimate(float(total.value[-1]), math.sqrt(np.nan_to_num(total.variance[-1], nan=math.inf)))
        fields |= {
            "paths": paths,
            "ess_fraction": min(sum(w.effective for w in windows) * len(self.corrections[0].lams) / paths, 1.0),
            "weight_sd": estimate.stderr * math.sqrt(paths),
        }
        if material.temperatures is None:
            fields |= self._samples()
        else:
            errors = np.sqrt(total.variance + rough**2 + shut_out**2) * material.thermal
            fields["profile"] = Profile(material.temperatures, total.value * material.thermal, errors)
        figures |= self._figures(curve, sound, [strain for _, strain in relaxed])
        return replace(
            evidence,
            sampled=estimate,
            freedom=total.freedom,
            discretisation=float(rough[-1]),
            unreached=float(shut_out[-1]),
            fields=fields,
        )

    def _seen_at(self, correction: Correction, windows: Any) -> LadderSeen:
        snapshots = [row[0] for row in correction.snapshots]
        return LadderSeen(
            label=self.material.label(1 / correction.beta),
            effective=windows.effective,
            overlap=windows.overlap,
            halves=(correction.through(0).estimate, correction.through(1).estimate),
            scatter=(windows.scatter, len(correction.lams)),
            shut_out=correction.shut_out,
            bound=0.0 if self.material.solid else bound_fraction(correction.cell, snapshots),
        )

    def _seen_on_the_way(
        self, curve: Curve, means: list[Mean], corrections: list[Mean], sound: int, rough: float
    ) -> LadderSeen:
        """At the last sound temperature, which all the nodes enter. Each counts by its part in the variance."""
        farthest = int(np.abs(np.log(self.material.thermal) - curve.log_thermal[sound - 1]).argmin())
        exact = [replace(mean, variance=0.0) for mean in corrections]
        early, late = (curve.total([node.mean(half) for node in curve.nodes], exact, sound) for half in (0, 1))
        first, second = (Estimate(one.value[farthest], math.sqrt(one.variance[farthest])) for one in (early, late))
        parts = np.square(curve.weights(sound)[0][farthest]) * [mean.variance for mean in means] + 1e-300
        return LadderSeen(
            effective=float(parts.sum() / (parts / [mean.effective for mean in means]).sum()),
            halves=(first, second) if math.isfinite(first.delta_f) else None,
            rough=rough,
            undefined=self.material.undefined(),
        )

    def _samples(self) -> dict[str, Any]:
        rows = self.corrections[0].snapshots
        x = torch.tensor(np.array(rows[len(rows) // 10 :])).flatten(0, 1).to(self.system.examples)
        weights = torch.full((len(x),), 1 / len(x), dtype=torch.float64)
        return {"samples": WeightedSamples(x.cpu(), weights), "average": average_along(self.observable, x, weights)}

    def _figures(self, curve: Curve, sound: int, strains: list[Array]) -> dict[str, Any]:
        used, material = self.corrections[:sound], self.material
        error, acceptance = max(one.scatter for one in used), min(one.acceptance for one in used)
        note = (
            f"surrogate: {self.fit.form}, fitted to {self.frames} evaluations; the SD of its error is {error:.2g} kT, "
            f"and {acceptance:.0%} of its proposals were accepted"
        )
        figures = {"surrogate_error": error, "acceptance": acceptance, "windows": len(used[0].lams), "notes": [note]}
        if (spread := used[0].spread) is not None:
            figures["volume_spread"] = 3 * math.sqrt(spread[0, 0])
            cells = np.array([one.cell.edges @ deformation(strain) for one, strain in zip(used, strains, strict=False)])
            cells = np.tensordot(curve.weights(sound)[1][:, :sound], cells, 1)
            volumes = np.where(curve.within(sound), np.abs(np.linalg.det(cells)), math.nan)
            cells[~curve.within(sound)] = math.nan
            figures |= {"cell": cells[-1].tolist(), "volume": float(volumes[-1]), "used_stress": self.has_stress}
            figures |= {} if material.temperatures is None else {"volumes": volumes.tolist()}
        return figures | self.phonons
