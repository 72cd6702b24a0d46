"""Running a problem as the options ask: choosing its circuit, then stepping it."""

import dataclasses
from collections.abc import Callable

import numpy as np

from pennylane_lindblad.devices.outcome import Usage
from pennylane_lindblad.output.bar import Bar
from pennylane_lindblad.superstate.ansatz.circuit import Ansatz
from pennylane_lindblad.superstate.ansatz.pool import Pool
from pennylane_lindblad.superstate.evolution.compiled import CompiledStepper
from pennylane_lindblad.superstate.evolution.options import Options
from pennylane_lindblad.superstate.evolution.problem import Problem, Progress
from pennylane_lindblad.superstate.evolution.stepper import Stepper
from pennylane_lindblad.superstate.methods import noise
from pennylane_lindblad.superstate.methods.growth import Growth, NeedsLayers, is_budget
from pennylane_lindblad.superstate.simulator import tables
from pennylane_lindblad.superstate.simulator.estimator import Simulator
from pennylane_lindblad.system.clock import Clock
from pennylane_lindblad.system.symmetry import symmetries

PLANNED_SPINS = 6
"""Up to this many spins, the simulator grows the circuit that a device then runs."""

_LAYERS = 8
_UNPLANNED_LAYERS = 3
_ROOMY = 0.4
"""A run that ends below this share of `tol` may do with fewer layers."""


class Driver:
    """Runs the runs of one solve. Most solves have one; some move several superstates in turn.

    Attributes:
        runs: The progress of each run begun so far. Runs from a checkpoint are taken up again.
        on_step: Called with `runs` after each finished step.
        planned_shots: The shots of the device run that this driver plans a circuit for.
    """

    def __init__(self, options: Options, planned_shots: int | None = None) -> None:
        self.options = options
        self.runs: list[Progress] = []
        self.on_step: Callable[[list[Progress]], None] = lambda runs: None
        self.planned_shots = planned_shots
        self._begun = 0

    @property
    def is_stopped(self) -> bool:
        """Whether a budget ended the last run that was run."""
        return self._begun > 0 and self.runs[self._begun - 1].stopped is not None

    def first_circuit(self, problem: Problem, clock: Clock) -> Ansatz:
        """The given ansatz, or the layers from which a circuit for this problem grows."""
        if self.options.ansatz is not None:
            return self.options.ansatz
        return self._layers(problem, clock, self.growth_for(problem))

    def _layers(self, problem: Problem, clock: Clock, growth: Growth) -> Ansatz:
        if self.planned_shots:
            # Noise hides the faint directions in which stacked layers differ. So the circuit is
            # grown gate by gate, under the filter that the device run will need.
            return growth.first_circuit(0.0, 0)
        most = _LAYERS if self.can_grow(problem) else _UNPLANNED_LAYERS
        return growth.first_circuit(float(clock.rate * problem.elapsed[-1]), most)

    def can_grow(self, problem: Problem) -> bool:
        """Whether the simulator may grow a circuit for this problem."""
        return self.options.device is None or problem.state.num_spins <= PLANNED_SPINS

    def growth_for(self, problem: Problem) -> Growth:
        """The pool of gates for a problem, and the budgets."""
        pool = Pool(problem.structure, symmetries(problem.structure, problem.state))
        most = self.options.max_params
        if self.can_grow(problem):
            most = min(most, tables.max_parameters(problem.state.num_spins))
        return Growth(pool, problem.state, most, self.options.max_cnots)

    def planner(self, problem: Problem) -> "Driver":
        """The driver that grows a circuit for this one's device, on the simulator."""
        options = self.options
        # The device is checked first, so that a bad one is refused before the long work.
        empty = Ansatz(problem.state.num_spins, (), ())
        shots = options.estimator(problem.liouvillian, problem.state, empty).shots
        plan = dataclasses.replace(options, device=None, shots=None, execution=None)
        if not shots or options.method.overlap_circuit:
            return Driver(plan)
        tol = noise.planning_tolerance(options.tol, shots)
        return Driver(dataclasses.replace(plan, tol=tol), shots)

    def evolve(self, problem: Problem, clock: Clock, seed: Ansatz | None = None) -> Progress:
        """Run the next run. A circuit that grows starts from `seed`, and keeps its parameters."""
        index, options = self._begun, self.options
        self._begun += 1
        growth = self.growth_for(problem) if options.ansatz is None else None
        if index == len(self.runs):
            self.runs.append(self.first_progress(problem, clock, growth, seed))
            self.runs[index].usage = self.runs[index - 1].usage if index else Usage()
        progress = self.runs[index]
        progress.stopped = None
        if len(progress.records) == len(problem.elapsed):
            return progress
        if growth is None or options.device is not None:
            return self.advance(problem, clock, progress)

        def restart(deeper: Ansatz | None) -> Progress:
            self.runs[index] = self.first_progress(problem, clock, growth, deeper or seed)
            return self.runs[index]

        self.runs[index] = self._grow(problem, clock, growth, progress, restart, seed is None)
        self.on_step(self.runs)
        return self.runs[index]

    def first_progress(
        self, problem: Problem, clock: Clock, growth: Growth | None, seed: Ansatz | None = None
    ) -> Progress:
        """A run at its start. For a device, this settles the circuit and executes nothing."""
        options = self.options
        if growth is None:
            assert options.ansatz is not None
            return Progress.start(problem, options.ansatz)
        plans = options.device is not None and self.can_grow(problem)
        planner = self.planner(problem) if plans else self
        ansatz = planner._layers(problem, clock, growth) if seed is None else seed
        if not plans:
            progress = Progress.start(problem, ansatz)
            if options.device is not None:
                progress.obstacle = f"on a device, circuits grow only up to {PLANNED_SPINS} spins"
            return progress

        def restart(deeper: Ansatz | None) -> Progress:
            return Progress.start(problem, deeper or ansatz)

        plan = planner._grow(problem, clock, growth, restart(None), restart, seed is None)
        progress = Progress.start(problem, plan.ansatz)
        progress.planned, progress.obstacle = True, plan.obstacle
        return progress

    def advance(
        self,
        problem: Problem,
        clock: Clock,
        progress: Progress,
        growth: Growth | None = None,
        tol: float | None = None,
        rival: Progress | None = None,
    ) -> Progress:
        """Step `progress` to the last time. A run that would replace a `rival` may be given up."""
        options = self.options
        estimator = options.estimator(problem.liouvillian, problem.state, progress.ansatz)
        estimator.restore(progress.usage)
        if progress.planned and estimator.shots:
            simulator = Simulator.build(problem.liouvillian, problem.state, progress.ansatz)
            estimator.audit_with(simulator)
        bar, duration = Bar(options.progress), float(problem.elapsed[-1])

        def on_step(progress: Progress) -> None:
            count, error = progress.ansatz.num_params, progress.error_budget.error()
            status = f"{count} parameters, error {error:.1e}"
            bar.show(progress.now / duration if duration else 1, status)
            self.on_step(self.runs)

        tol = tol or options.tol
        given = problem, clock, options.method, estimator, progress, tol, options.max_steps
        if isinstance(estimator, Simulator):
            hopeless = np.inf if rival is None else tol
            if rival is not None:  # The rival's padding saves a compilation.
                estimator = Simulator.build(problem.liouvillian, problem.state, rival.ansatz)
                given = *given[:3], estimator.with_ansatz(progress.ansatz), *given[4:]
            stepper: Stepper = CompiledStepper(
                *given, on_step, self.planned_shots, growth, hopeless
            )
        else:
            stepper = Stepper(*given, on_step)
        try:
            return stepper.finish()
        finally:
            bar.close()

    def _grow(
        self,
        problem: Problem,
        clock: Clock,
        growth: Growth,
        progress: Progress,
        restart: Callable[[Ansatz | None], Progress],
        is_own: bool,
    ) -> Progress:
        """Grow a circuit along the run, and once more with a stricter aim if it just misses.

        Only a circuit that `is_own`, and not shared with other runs, may be reshaped.
        """
        tol, deeper, growth.may_deepen = self.options.tol, None, is_own
        while True:
            try:
                best = self.advance(problem, clock, progress, growth)
                break
            except NeedsLayers as request:
                deeper = request.ansatz
                progress = restart(deeper)
        growth.may_deepen = False
        hopeless = best.stopped or is_budget(best.obstacle) or self.options.method.dt
        if tol < best.worst_error < 10 * tol and not hopeless:
            second = self.advance(
                problem, clock, restart(deeper), growth, 0.6 * tol**2 / best.worst_error
            )
            best = second if second.worst_error < best.worst_error and not second.stopped else best
        if is_own and not hopeless and problem.elapsed[-1] > 0:
            best = self._shorten(problem, clock, growth, best)
        # A gate that idles only because a rate is zero is wanted for derivatives by that rate.
        if is_own and not best.stopped and problem.elapsed[-1] > 0 and not problem.has_zero_rate:
            best.drop_idle_gates()
        return best

    def _shorten(self, problem: Problem, clock: Clock, growth: Growth, best: Progress) -> Progress:
        """While a circuit of whole layers is far within `tol`, try it with one layer less."""
        tol, rival, layers = self.options.tol, best, growth.layers
        while layers > 1 and best.ansatz == growth.pool.layered(layers):
            shorter = growth.pool.layered(layers := layers - 1)
            if best.worst_error > _ROOMY * tol or shorter == best.ansatz:
                break
            trial = self.advance(problem, clock, Progress.start(problem, shorter), rival=rival)
            if trial.stopped or trial.worst_error > tol:
                break
            best = trial
        return best
