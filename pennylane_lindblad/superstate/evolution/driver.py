"""Running a problem as the options ask: choosing its circuit, then stepping it."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from pennylane_lindblad.devices.outcome import Usage
from pennylane_lindblad.output.bar import Bar
from pennylane_lindblad.superstate.ansatz.circuit import Ansatz
from pennylane_lindblad.superstate.ansatz.pool import rough_cnots
from pennylane_lindblad.superstate.evolution.bricks import NOISY_SURPLUS
from pennylane_lindblad.superstate.evolution.circuit_choice import CircuitChoice
from pennylane_lindblad.superstate.evolution.compiled import CompiledStepper
from pennylane_lindblad.superstate.evolution.options import Options
from pennylane_lindblad.superstate.evolution.problem import Problem, Progress
from pennylane_lindblad.superstate.evolution.stepper import Stepper
from pennylane_lindblad.superstate.methods import noise
from pennylane_lindblad.superstate.methods.growth import Growth, NeedsLayers, Outgrown, is_budget
from pennylane_lindblad.superstate.simulator.estimator import Simulator
from pennylane_lindblad.system.time_dependence.time_grid import TimeGrid

_NEAR_MISS = 10
"""A run that ends within this factor of `tol` is repeated with a stricter goal."""

_STRICTER = 0.6
"""That goal is `tol`, lowered by the factor of the miss and then by this one."""

_WELL_WITHIN = 0.4
"""A run that ends below this share of `tol` may do with fewer layers."""


class Driver:
    """Carries out the runs of one solve, each of which evolves one superstate. Most have one.

    Attributes:
        runs: The progress of each run begun so far. Runs from a checkpoint are taken up again.
        on_step: Called with `runs` after each finished step.
        on_record: Called after each returned time. If it returns True, the solve ends there.
        circuits: Chooses the circuit that a run starts from.
        planned_shots: The shots of the device run that this driver plans a circuit for.
    """

    def __init__(self, options: Options, planned_shots: int | None = None) -> None:
        self.options = options
        self.runs: list[Progress] = []
        self.on_step: Callable[[list[Progress]], None] = lambda runs: None
        self.on_record: Callable[[], bool] = lambda: False
        self.planned_shots = planned_shots
        self.circuits = CircuitChoice(options, planned_shots)
        self._begun = 0

    @property
    def is_stopped(self) -> bool:
        """Whether a budget ended the last run that was run."""
        return self._begun > 0 and self.runs[self._begun - 1].stopped is not None

    def first_circuit(self, problem: Problem, time_grid: TimeGrid) -> Ansatz:
        """The given ansatz, or the circuit that a run of this problem starts with."""
        if self.options.ansatz is not None:
            return self.options.ansatz
        planner = self._planner(problem)
        return planner.circuits.first_circuit(problem, time_grid, self.circuits.growth_for(problem))

    def _planner(self, problem: Problem) -> "Driver":
        """The driver that chooses a circuit for this one's device on the simulator, if one does."""
        options = self.options
        if options.device is None or not self.circuits.may_simulate(problem):
            return self
        # The device is checked first, so that a bad one is refused before the long work.
        empty = Ansatz(problem.state.num_spins, (), ())
        shots = options.estimator(problem.liouvillian, problem.state, empty).shots
        plan = dataclasses.replace(options, device=None, shots=None, execution=None)
        if not shots or options.method.overlap_circuit:
            return Driver(plan)
        tol = noise.planning_tolerance(options.tol, shots)
        return Driver(dataclasses.replace(plan, tol=tol), shots)

    def evolve(self, problem: Problem, time_grid: TimeGrid, seed: Ansatz | None = None) -> Progress:
        """Run the next run. A circuit that grows starts from `seed`, and keeps its parameters."""
        index = self._begun
        options = self.options
        self._begun += 1
        growth = self.circuits.growth_for(problem) if options.ansatz is None else None
        if index == len(self.runs):
            self.runs.append(self._first_progress(problem, time_grid, growth, seed))
            self.runs[index].usage = self.runs[index - 1].usage if index > 0 else Usage()
        progress = self.runs[index]
        progress.stopped = None
        if len(progress.records) == len(problem.elapsed):
            return progress
        if growth is None or progress.planned:
            return self.advance(problem, time_grid, progress)
        if options.device is not None:
            return self.advance(problem, time_grid, progress, growth)

        def restart(other: Ansatz | None) -> Progress:
            self.runs[index] = self._first_progress(problem, time_grid, growth, other or seed)
            return self.runs[index]

        search = _CircuitSearch(self, problem, time_grid, growth, restart, may_reshape=seed is None)
        self.runs[index] = search.run(progress)
        self.on_step(self.runs)
        return self.runs[index]

    def _first_progress(
        self, problem: Problem, time_grid: TimeGrid, growth: Growth | None, seed: Ansatz | None
    ) -> Progress:
        """A run at its start. Any planning for a device is done here, and executes nothing."""
        if growth is None:
            assert self.options.ansatz is not None
            return Progress.start(problem, self.options.ansatz)
        planner = self._planner(problem)
        ansatz = seed or planner.circuits.first_circuit(problem, time_grid, growth)
        if planner is self:
            return Progress.start(problem, ansatz)

        def restart(other: Ansatz | None) -> Progress:
            return Progress.start(problem, other or ansatz)

        plan = restart(None)
        if ansatz.is_plain:
            search = _CircuitSearch(
                planner, problem, time_grid, growth, restart, may_reshape=seed is None
            )
            plan = search.run(plan)
        progress = Progress.start(problem, plan.ansatz)
        progress.planned = True
        progress.obstacle = plan.obstacle
        return progress

    def advance(
        self,
        problem: Problem,
        time_grid: TimeGrid,
        progress: Progress,
        growth: Growth | None = None,
        tol: float | None = None,
        rival: Progress | None = None,
    ) -> Progress:
        """Step `progress` to the last time. A run that would replace a `rival` may be given up."""
        options = self.options
        tol = tol or options.tol
        # With arrays padded to the rival's sizes, its compiled step serves this circuit too.
        ansatz = progress.ansatz if rival is None else rival.ansatz
        estimator = options.estimator(problem.liouvillian, problem.state, ansatz)
        if rival is not None:
            estimator = estimator.with_ansatz(progress.ansatz)
        estimator.restore(progress.usage)
        bar = Bar(options.progress)
        duration = float(problem.elapsed[-1])

        def on_step(progress: Progress) -> None:
            count = progress.ansatz.num_params
            error = progress.error_budget.error()
            status = f"{count} parameters, error {error:.1e}"
            bar.show(progress.now / duration if duration else 1, status)
            self.on_step(self.runs)

        is_compiled = isinstance(estimator, Simulator) and options.method.is_traceable
        stepper_class = CompiledStepper if is_compiled else Stepper
        stepper = stepper_class(
            problem,
            time_grid,
            options.method,
            estimator,
            progress,
            tol,
            options.max_steps,
            on_step,
            self.planned_shots,
            growth=growth if progress.ansatz.is_plain else None,
            give_up_at=np.inf if rival is None else tol,
            on_record=self.on_record,
        )
        try:
            return stepper.finish()
        finally:
            bar.close()


@dataclasses.dataclass
class _CircuitSearch:
    """One run on the simulator, repeated with other circuits until a short one meets `tol`.

    Attributes:
        restart: Gives the run at its start, with this circuit or else with its first one.
        may_reshape: Whether the circuit may be replaced. One that other runs share may only grow.
    """

    driver: Driver
    problem: Problem
    time_grid: TimeGrid
    growth: Growth
    restart: Callable[[Ansatz | None], Progress]
    may_reshape: bool

    def run(self, progress: Progress) -> Progress:
        """Let layers grow, and change to bricks if those turn out shorter."""
        if not progress.ansatz.is_plain:
            return self._run_bricks(progress)
        bricks = None
        if self.may_reshape and self.problem.elapsed[-1]:
            bricks = self.driver.circuits.bricks(self.problem)
        self.growth.ceiling = bricks.cnots if bricks else np.inf
        with contextlib.suppress(Outgrown):
            best = self._run_layers(progress)
            if best.stopped or rough_cnots(best.ansatz) <= self.growth.ceiling:
                return best
        assert bricks is not None
        return self._run_bricks(self.restart(bricks.started_on(self.problem.state)))

    @property
    def _tol(self) -> float:
        return self.driver.options.tol

    def _advance(self, progress: Progress, **options: Any) -> Progress:
        return self.driver.advance(self.problem, self.time_grid, progress, **options)

    def _is_hopeless(self, run: Progress) -> bool:
        """Whether what kept a run from its tolerance would keep another from it too."""
        return bool(run.stopped or is_budget(run.obstacle) or self.driver.options.method.dt)

    def _run_bricks(self, progress: Progress) -> Progress:
        """Run with bricks, and once more with deeper ones if they miss `tol`."""
        if self.driver.planned_shots:
            return progress  # Bricks need no plan.
        best = self._advance(progress)
        if not self.may_reshape or best.worst_error <= self._tol or self._is_hopeless(best):
            return best
        # The path may have come near a singular metric, which more parameters make rare.
        deeper = self.driver.circuits.bricks(self.problem, NOISY_SURPLUS)
        if deeper is None or self.problem.repair > self._tol:
            return best
        second = self._advance(self.restart(deeper.started_on(self.problem.state)))
        return _better(best, second)

    def _run_layers(self, progress: Progress) -> Progress:
        """Grow a circuit along the run, and once more with a stricter goal if it just misses."""
        growth = self.growth
        deeper = None
        growth.may_deepen = self.may_reshape
        while True:
            try:
                best = self._advance(progress, growth=growth)
                break
            except NeedsLayers as request:
                deeper = request.ansatz
                progress = self.restart(deeper)
        growth.may_deepen = False

        is_hopeless = self._is_hopeless(best)
        if self._tol < best.worst_error < _NEAR_MISS * self._tol and not is_hopeless:
            stricter = _STRICTER * self._tol**2 / best.worst_error
            second = self._advance(self.restart(deeper), growth=growth, tol=stricter)
            best = _better(best, second)
        if not self.may_reshape or self.problem.elapsed[-1] == 0:
            return best
        if not is_hopeless:
            best = self._shortened(best)
        # A gate that idles only because a rate is zero is wanted for derivatives by that rate.
        # With shots, idle gates give A the full rank by which the device knows that it follows.
        if not (best.stopped or self.problem.has_zero_rate or self.driver.planned_shots):
            best.drop_idle_gates()
        return best

    def _shortened(self, first: Progress) -> Progress:
        """While a circuit of whole layers is far within `tol`, try it with one layer less."""
        best = first
        pool = self.growth.pool
        layers = self.growth.layers
        while layers > 1 and best.ansatz == pool.layered(layers):
            layers -= 1
            shorter = pool.layered(layers)
            if best.worst_error > _WELL_WITHIN * self._tol or shorter == best.ansatz:
                break
            trial = self._advance(Progress.start(self.problem, shorter), rival=first)
            if trial.stopped or trial.worst_error > self._tol:
                break
            best = trial
        return best


def _better(first: Progress, second: Progress) -> Progress:
    """The second attempt at a run, if it was finished and did better."""
    return second if second.worst_error < first.worst_error and not second.stopped else first
