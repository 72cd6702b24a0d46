"""Carrying out a plan: the runs of a solve, and the trials of each."""

from collections.abc import Callable

from pennylane_lindblad.execution.outcome import Usage
from pennylane_lindblad.io.bar import Bar
from pennylane_lindblad.model.time_dependence.time_grid import TimeGrid
from pennylane_lindblad.variational.ansatz.circuit import Ansatz
from pennylane_lindblad.variational.estimator import Estimator
from pennylane_lindblad.variational.methods.growth import Growth
from pennylane_lindblad.variational.plan import SolvePlan
from pennylane_lindblad.variational.stepping.problem import Problem, Progress, Trial
from pennylane_lindblad.variational.stepping.stepper import Stepper


class Driver:
    """Carries out the runs of one solve, each of which evolves one superstate. Most have one.

    Attributes:
        runs: The progress of each run begun so far. Runs from a checkpoint are taken up again.
        on_step: Called with `runs` after each finished step.
        on_record: Called after each returned time. If it returns True, the solve ends there.
    """

    def __init__(self, plan: SolvePlan, usage: Usage | None = None) -> None:
        """`usage` is what earlier solves have spent of the same budgets."""
        self.plan = plan
        self._first_usage = usage or Usage()
        self.runs: list[Progress] = []
        self.on_step: Callable[[list[Progress]], None] = lambda runs: None
        self.on_record: Callable[[], bool] = lambda: False
        self._begun = 0

    @property
    def is_stopped(self) -> bool:
        """Whether a budget ended the last run that was run."""
        return self._begun > 0 and self.runs[self._begun - 1].stopped is not None

    def first_circuit(self, problem: Problem, time_grid: TimeGrid) -> Ansatz:
        """The given ansatz, or the circuit that a run of this problem starts with."""
        plan = self.plan.rehearsal(problem) or self.plan
        return plan.first_trial(problem, time_grid, plan.growth(problem)).ansatz

    def evolve(
        self, problem: Problem, time_grid: TimeGrid, shared: Ansatz | None = None
    ) -> Progress:
        """Carry out the next run. A circuit that is `shared` with other runs may only grow."""
        plan = self.plan
        index = self._begun
        self._begun += 1
        growth = plan.growth(problem)
        if index == len(self.runs):
            planner = plan.rehearsal(problem) or plan
            if shared is None or growth is None:
                trial = planner.first_trial(problem, time_grid, growth)
            else:
                trial = planner.trial_from(problem, shared, is_shared=True)
            run = Progress.start(problem, trial.ansatz)
            if planner is not plan:
                run = Driver(planner)._rehearse(problem, time_grid, growth, trial, run)
            run.usage = self.runs[-1].usage if self.runs else self._first_usage
            self.runs.append(run)
        else:
            run = self.runs[index]
            run.stopped = None
            trial = plan.trial_from(problem, run.ansatz, is_shared=shared is not None)
        if run.planned:
            trial = Trial(run.ansatz, plan.options.tol)
        if len(run.records) < len(problem.elapsed):
            self._run_trials(problem, time_grid, growth, trial, index)
        return self.runs[index]

    def _rehearse(
        self,
        problem: Problem,
        time_grid: TimeGrid,
        growth: Growth | None,
        trial: Trial,
        run: Progress,
    ) -> Progress:
        """The start of a run on a device, with the circuit that the simulator has found for it."""
        self.runs = [run]
        self._run_trials(problem, time_grid, growth, trial, 0, is_rehearsal=True)
        (rehearsed,) = self.runs
        start = Progress.start(problem, rehearsed.ansatz)
        start.planned = True
        start.obstacle = rehearsed.obstacle
        return start

    def _run_trials(
        self,
        problem: Problem,
        time_grid: TimeGrid,
        growth: Growth | None,
        trial: Trial,
        index: int,
        is_rehearsal: bool = False,
    ) -> None:
        """Finish `runs[index]`, and repeat it for as long as the plan has another trial."""
        plan = self.plan
        trials: list[Trial] = []
        outcomes: list[Progress] = []
        estimator = None
        while True:
            run = self.runs[index]
            if is_rehearsal and not run.ansatz.is_layered:
                return  # Bricks follow any state, so there is nothing to find out.
            if estimator is None or not run.ansatz.is_layered:
                estimator = plan.estimator(problem.liouvillian, problem.state, run.ansatz)
            else:  # This keeps the padded shapes, so the compiled loop serves again.
                estimator = estimator.with_ansatz(run.ansatz)
            self.step_through(problem, time_grid, estimator, growth, trial, run)
            if trial.drops_idle_gates and not run.stopped:
                run.drop_idle_gates()
            trials.append(trial)
            outcomes.append(run)
            following = plan.retry(problem, growth, trials, outcomes)
            if following is None:
                break
            trial = following
            self.runs[index] = Progress.start(problem, trial.ansatz)
        self.runs[index] = plan.best(outcomes)
        self.on_step(self.runs)

    def step_through(
        self,
        problem: Problem,
        time_grid: TimeGrid,
        estimator: Estimator,
        growth: Growth | None,
        trial: Trial,
        progress: Progress,
    ) -> None:
        """Step `progress` to the last time, or until it is given up or a budget is spent."""
        estimator.restore(progress.usage)
        bar = Bar(self.plan.options.progress)
        duration = float(problem.elapsed[-1])

        def on_step(progress: Progress) -> None:
            error = progress.error_budget.error()
            status = f"{progress.ansatz.num_params} parameters, error {error:.1e}"
            bar.show(progress.now / duration if duration else 1, status)
            self.on_step(self.runs)

        integrator = self.plan.integrator(problem, time_grid, estimator, trial)
        growth = growth if trial.grows else None
        try:
            Stepper(problem, integrator, trial, progress, growth, on_step, self.on_record).finish()
        finally:
            bar.close()
