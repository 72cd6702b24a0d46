"""The loop over returned times, the growth of the circuit, and steps taken in Python."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from pennylane_lindblad.errors import BudgetSpent
from pennylane_lindblad.superstate.ansatz.circuit import Ansatz
from pennylane_lindblad.superstate.estimator import Estimator
from pennylane_lindblad.superstate.evolution import control
from pennylane_lindblad.superstate.evolution.attempt import Integrator
from pennylane_lindblad.superstate.evolution.problem import Problem, Progress
from pennylane_lindblad.superstate.evolution.readout import take_record
from pennylane_lindblad.superstate.evolution.schedule import GrowthSchedule, LoopState
from pennylane_lindblad.superstate.methods import noise
from pennylane_lindblad.superstate.methods.base import Method, StepResult
from pennylane_lindblad.superstate.methods.growth import Growth, GrowthRequest, is_budget
from pennylane_lindblad.system.time_dependence.time_grid import TimeGrid

NOT_FINITE = "a step gave numbers that are not finite (lower dt)"

ENDED_BY_CALLBACK = "the callback ended it"

_STRONG_PULSE = 1.5
"""With shots, a step is shortened where 𝓛 is this many times its mean size."""


_GROWTH_GOAL = 0.8
"""Gates are added until the residual is this share of what the rest of `tol` can pay for."""

_MOST_STALL = 8
"""After a stall, growth waits for twice the residual, or twice this many times its limit."""


@dataclasses.dataclass
class Stepper:
    """Steps `progress` to the last returned time, one step for each call into the estimator.

    `progress` changes only when a step is complete, so whatever interrupts the run leaves it whole.

    Attributes:
        planned_shots: The shots of the device run that this one plans a circuit for.
        growth: Adds gates, if the circuit may grow.
        give_up_at: An error at which the run is given up.
        on_record: Is called after each returned time. If it returns True, the run ends there.
    """

    problem: Problem
    time_grid: TimeGrid
    method: Method
    estimator: Estimator
    progress: Progress
    tol: float
    max_steps: int | None
    on_step: Callable[[Progress], None] = lambda progress: None
    planned_shots: int | None = None
    growth: Growth | None = None
    give_up_at: float = np.inf
    on_record: Callable[[], bool] = lambda: False

    def __post_init__(self) -> None:
        self.method = self.method.resolved(self.estimator)
        self._duration = float(self.problem.elapsed[-1])
        self._time_grid = self._stepping_time_grid()
        self._integrator = self._new_integrator()
        self._memory: Any = self.progress.history
        self._max_steps = self.max_steps or int(self._integrator.usual_steps)
        self._most_attempts = self._max_steps + len(self.problem.elapsed)
        self._stalled_at = 0.0

    def _stepping_time_grid(self) -> TimeGrid:
        """The time grid in the form that the steps read."""
        return self.time_grid

    def _new_integrator(self) -> Integrator:
        shots = self.estimator.shots
        fixed_dt = self.method.dt
        if fixed_dt is None and shots:
            fixed_dt = self.method.step_with_shots(shots, max(float(self.time_grid.rate), 1e-300))
        strength = self.method.regularization_strength(self.tol, shots or self.planned_shots)
        if shots and self.estimator.is_complete:
            strength = noise.complete_strength(shots)
        return Integrator.of(
            self.method,
            self.estimator,
            self._time_grid,
            self.progress.ansatz,
            strength,
            self._duration,
            self.tol,
            fixed_dt,
        )

    def finish(self) -> Progress:
        """Run to the end, or until a budget is spent."""
        progress = self.progress
        elapsed = self.problem.elapsed
        progress.dt = (
            self._integrator.fixed_dt or progress.dt or float(self._integrator.first_step())
        )
        journal = self.estimator.journal
        journal.load(progress.journal)
        journal.on_job = self._publish
        try:
            while len(progress.records) < len(elapsed):
                next_time = elapsed[len(progress.records)]
                if next_time <= progress.now:
                    self._record()
                    if self.on_record():
                        raise BudgetSpent(ENDED_BY_CALLBACK)
                elif progress.attempts >= self._most_attempts:
                    raise BudgetSpent(f"max_steps={self._max_steps} is spent")
                elif progress.error_budget.error() > self.give_up_at:
                    raise BudgetSpent("the error exceeds tol")
                else:
                    self._grow_if_due()
                    self._advance(next_time)
        except BudgetSpent as reason:
            progress.stopped = str(reason)
        finally:
            progress.usage = self.estimator.usage
            progress.journal = journal.dump() if len(progress.records) < len(elapsed) else ""
        if len(progress.records) == len(elapsed):
            progress.history = None
        return progress

    def _schedule(self) -> GrowthSchedule:
        """Each field has the same type every time, so that a compiled loop is used again."""
        grows = np.bool_(self.growth is not None)
        tol = np.float64(self.tol)
        duration = np.float64(self._duration)
        return GrowthSchedule(tol, duration, grows, np.float64(self._stalled_at))

    def _grow_if_due(self) -> None:
        """Add gates if the next step would take the error over the schedule's line."""
        if self.growth is None or not self._schedule().wants_gates(self._loop_state()):
            return
        progress = self.progress
        limit = float(self._schedule().misfit_limit(self._loop_state()))
        request = GrowthRequest(
            estimator=self.estimator,
            ansatz=progress.ansatz,
            params=self.estimator.padded(progress.params),
            amplitudes=self.time_grid.amplitudes(np.array([progress.now]))[0],
            goal=_GROWTH_GOAL * limit,
            now=progress.now,
            strength=float(self._integrator.strength),
        )
        ansatz, obstacle = self.growth.grow(request)
        progress.obstacle = progress.obstacle or obstacle
        self._stalled_at = 0.0 if obstacle is None else min(progress.misfit, _MOST_STALL * limit)
        if is_budget(obstacle):
            self.growth = None
        if ansatz.num_params > progress.ansatz.num_params:
            self._switch_to(ansatz)
        progress.misfit = 0.0
        self._report()

    def _switch_to(self, ansatz: Ansatz) -> None:
        """Go on with a longer circuit, whose new parameters come last and start at zero."""
        progress = self.progress
        added = (0, ansatz.num_params - progress.ansatz.num_params)
        progress.params = np.pad(progress.params, added)
        progress.trend = np.pad(progress.trend, added)
        progress.ansatz = ansatz
        progress.history = None
        self.estimator = self.estimator.with_ansatz(ansatz)
        self._integrator = self._new_integrator()
        self._memory = None

    def _report(self) -> None:
        """Mark a step or a returned time as complete, so that its jobs need not be kept."""
        self.estimator.journal.settle()
        self._publish()

    def _publish(self) -> None:
        """Hand the progress on, with what the device has executed so far."""
        self.progress.usage = self.estimator.usage
        self.progress.journal = self.estimator.journal.dump()
        self.on_step(self.progress)

    def _record(self) -> None:
        progress = self.progress
        params = self.estimator.padded(progress.params)
        record = take_record(
            self.problem, self.estimator, self.method, params, progress.error_budget, progress.now
        )
        progress.shift = float(record.error - progress.error_budget.error())
        level = self.estimator.noise_level(params)
        progress.noise_level = max(progress.noise_level, level)
        record = record._replace(error=record.error + level * progress.error_budget.norm)
        progress.records.append(record._replace(params=progress.params))
        self._report()

    def _loop_state(self) -> LoopState:
        """Each field has the same type every time, so that a compiled loop is used again."""
        progress = self.progress
        padded = self.estimator.padded
        return LoopState(
            now=np.float64(progress.now),
            dt=np.float64(progress.dt),
            attempts=np.int64(progress.attempts),
            params=padded(progress.params),
            trend=padded(progress.trend),
            error_budget=control.ErrorBudget(*map(np.float64, progress.error_budget)),
            misfit=np.float64(progress.misfit),
            shift=np.float64(progress.shift),
            step_errors=np.float64(progress.step_errors),
            unsettled=np.int64(progress.unsettled),
        )

    def _move_to(self, state: LoopState) -> None:
        """Copy the state of the loop into the fields of `progress` that have the same names."""
        count = self.progress.ansatz.num_params

        def unpadded(value: Any) -> Any:
            return np.array(value[:count]) if np.ndim(value) else value.item()

        vars(self.progress).update(jax.tree.map(unpadded, state)._asdict())

    def _step_end(self, target: float) -> float:
        now = self.progress.now
        shots = self.estimator.shots
        end = float(self._integrator.step_end(now, self.progress.dt, target))
        liouvillian = self.problem.liouvillian
        if shots and self.method.dt is None and liouvillian.drives:
            # The fixed step suits the mean size of 𝓛, and would cross a strong pulse at once.
            middle = self.time_grid.amplitudes(np.array([(now + end) / 2]))[0]
            size = float(np.abs(middle) @ liouvillian.strengths())
            if size > _STRONG_PULSE * self.time_grid.rate:
                end = float(control.step_end(now, self.method.step_with_shots(shots, size), end))
        return end

    def _advance(self, next_time: float) -> None:
        """Attempt a step towards the next returned time."""
        integrator = self._integrator
        state = self._loop_state()
        end = self._step_end(next_time)
        if end <= state.now:
            raise BudgetSpent("the step has shrunk to nothing")
        if self._memory is None:
            self._memory = integrator.begin(state.now, state.params, state.trend)
        norm = state.error_budget.norm
        step, keep, next_dt = integrator.attempt(
            state.now, end, state.dt, state.params, self._memory, norm
        )
        self.progress.attempts += 1
        dt = end - state.now
        if integrator.fixed_dt:
            if not keep:
                raise BudgetSpent(NOT_FINITE)
        elif keep and self._schedule().overshoots(state, step, dt):
            keep = False
            next_dt = dt / 2
        self.progress.dt = float(next_dt)
        if keep:
            step = self._with_device_noise(step, dt)
            moved = self._loop_state().after(step, end)
            self._move_to(jax.tree.map(np.asarray, moved))
            self._memory = None if end == integrator.next_switch(state.now) else step.memory
            self.progress.history = self.method.history(self._memory)
            self._report()

    def _with_device_noise(self, step: StepResult, dt: float) -> StepResult:
        level = self.estimator.noise_level(step.params)
        self.progress.noise_level = max(self.progress.noise_level, level)
        bias = noise.device_bias(level, dt * step.speed, self.method.overlap_circuit is not None)
        return step._replace(defect=step.defect + bias) if level else step
