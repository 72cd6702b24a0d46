"""The loop over steps, for concrete input, on any estimator."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from pennylane_lindblad.errors import BudgetSpent
from pennylane_lindblad.superstate.estimator import Estimator
from pennylane_lindblad.superstate.evolution import control
from pennylane_lindblad.superstate.evolution.attempt import Course, padded_starts
from pennylane_lindblad.superstate.evolution.problem import Problem, Progress
from pennylane_lindblad.superstate.evolution.readout import take_record
from pennylane_lindblad.superstate.methods import noise
from pennylane_lindblad.superstate.methods.base import Method, Step
from pennylane_lindblad.superstate.methods.growth import Growth, is_budget
from pennylane_lindblad.superstate.simulator.estimator import Simulator
from pennylane_lindblad.system.clock import Clock

# Growth keeps the error below a schedule, which rises between these shares of `tol`.
_HEAD_START = 0.25
_SPENDABLE = 0.85
_LAST_RESERVE = 0.95
"""The share of `tol` that growth plans to have spent by the end."""

_STRONG_PULSE = 1.5


@dataclasses.dataclass
class Stepper:
    """Steps `progress` to the last returned time, growing the circuit if there is a `growth`.

    `progress` changes only when a step is complete, so whatever interrupts the run leaves it whole.
    """

    problem: Problem
    clock: Clock
    method: Method
    estimator: Estimator
    progress: Progress
    tol: float
    max_steps: int
    growth: Growth | None = None
    on_step: Callable[[Progress], None] = lambda progress: None
    planned_shots: int | None = None

    def __post_init__(self) -> None:
        self.method = self.method.resolved(self.estimator)
        self._duration = float(self.problem.elapsed[-1])
        shots = self.estimator.shots or self.planned_shots
        self._strength = self.method.regularization_strength(self.tol, shots)
        self._fixed_dt = self.method.dt
        if self._fixed_dt is None and self.estimator.shots:
            rate = max(float(self.clock.rate), 1e-300)
            self._fixed_dt = noise.step_size(self.estimator.shots, rate)
        self._course = self._new_course()
        self._memory: Any = None
        self._stalled_at = 0.0  # After growth fails, it waits for twice the residual.

    def _new_course(self) -> Course:
        starts = padded_starts(self.progress.ansatz, self.estimator)
        rules = self._strength, self._duration, self.tol, self._fixed_dt
        return Course(self.method, self.estimator, self.clock, starts, *rules)

    def finish(self) -> Progress:
        """Run to the end, or until a budget is spent."""
        progress, elapsed = self.progress, self.problem.elapsed
        progress.dt = self._fixed_dt or progress.dt or float(self._course.first_step())
        try:
            while (done := len(progress.records)) < len(elapsed):
                if elapsed[done] <= progress.now:
                    self._record()
                elif progress.attempts >= self.max_steps + len(elapsed):
                    raise BudgetSpent(f"max_steps={self.max_steps} is spent")
                else:
                    self._grow_if_needed()
                    self._attempt(elapsed[done])
        except BudgetSpent as reason:
            progress.stopped = str(reason)
        finally:
            progress.usage = self.estimator.usage
        return progress

    def _report(self) -> None:
        self.progress.usage = self.estimator.usage
        self.on_step(self.progress)

    def _record(self) -> None:
        progress = self.progress
        params = self.estimator.padded(progress.params)
        record = take_record(
            self.problem, self.estimator, self.method, params, progress.error_budget
        )
        progress.shift = float(record.error - progress.error_budget.error())
        level = self.estimator.noise_level(params)
        progress.noise_level = max(progress.noise_level, level)
        record = record._replace(error=record.error + level * progress.error_budget.norm)
        progress.records.append(record._replace(params=progress.params))
        self._report()

    def _slack(self, now: float) -> float:
        """How far the error is below its schedule. Brief peaks of the residual are let pass."""
        allowed = self.tol * (_HEAD_START + (_SPENDABLE - _HEAD_START) * now / self._duration)
        return allowed - self.progress.error_budget.error() - self.progress.shift

    def _misfit_limit(self) -> float:
        """The residual that what is left of `tol` can pay for until the end of the run."""
        progress = self.progress
        left = _LAST_RESERVE * self.tol - progress.error_budget.error() - progress.shift
        rate = max(0.8 * left / (self._duration - progress.now), 0.3 * self.tol / self._duration)
        return rate / (control.SAFETY * max(float(progress.error_budget.norm), 1e-100))

    def _grow_if_needed(self) -> None:
        progress = self.progress
        if self.growth is None or progress.misfit <= max(
            self._misfit_limit(), 2 * self._stalled_at
        ):
            return
        if self._slack(progress.now) > progress.misfit * progress.error_budget.norm * progress.dt:
            return
        assert isinstance(self.estimator, Simulator)
        ansatz, obstacle = self.growth.grow(
            self.estimator,
            progress.ansatz,
            self.estimator.padded(progress.params),
            self.clock.amplitudes(np.array([progress.now]))[0],
            0.8 * self._misfit_limit(),
            progress.now,
            self._strength,
        )
        progress.obstacle = progress.obstacle or obstacle
        self._stalled_at = (
            0.0 if obstacle is None else min(progress.misfit, 8 * self._misfit_limit())
        )
        if is_budget(obstacle):
            self.growth = None
        if added := ansatz.num_params - progress.ansatz.num_params:
            self.estimator = self.estimator.with_ansatz(ansatz)
            params, trend = np.pad(progress.params, (0, added)), np.pad(progress.trend, (0, added))
            progress.ansatz, progress.params, progress.trend = ansatz, params, trend
            self._course, self._memory = self._new_course(), None
        progress.misfit = 0.0

    def _step_end(self, target: float) -> float:
        now, shots = self.progress.now, self.estimator.shots
        end = float(self._course.step_end(now, self.progress.dt, target))
        liouvillian = self.problem.liouvillian
        if shots and self.method.dt is None and liouvillian.drives:
            # The fixed step suits the mean size of 𝓛, and would cross a strong pulse at once.
            middle = self.clock.amplitudes(np.array([(now + end) / 2]))[0]
            size = float(np.abs(middle) @ liouvillian.strengths())
            if size > _STRONG_PULSE * self.clock.rate:
                end = float(control.step_end(now, noise.step_size(shots, size), end))
        return end

    def _attempt(self, next_time: float) -> None:
        progress, course, now = self.progress, self._course, self.progress.now
        end = self._step_end(next_time)
        if end <= now:
            raise BudgetSpent("the step has shrunk to nothing")
        params = self.estimator.padded(progress.params)
        if self._memory is None:
            self._memory = course.begin(now, params, self.estimator.padded(progress.trend))
        norm = progress.error_budget.norm
        step, keep, following = course.attempt(now, end, progress.dt, params, self._memory, norm)
        progress.attempts += 1
        if self._fixed_dt and not keep:
            raise BudgetSpent("a step gave numbers that are not finite (lower dt)")
        if keep and self._outruns_growth(step, end - now):
            keep, following = False, (end - now) / 2
        progress.dt = float(following)
        if keep:
            self._keep(self._with_device_noise(step, end - now), end)
            self._memory = None if end == course.next_switch(now) else step.memory
            self._report()

    def _with_device_noise(self, step: Step, dt: float) -> Step:
        level = self.estimator.noise_level(step.params)
        self.progress.noise_level = max(self.progress.noise_level, level)
        bias = noise.device_bias(level, dt * step.speed, self.method.overlap_circuit is not None)
        return step._replace(defect=step.defect + bias) if level else step

    def _outruns_growth(self, step: Step, dt: float) -> bool:
        """Approach the place where the residual rises, so that gates are added in time."""
        if self._fixed_dt or self.growth is None or self._stalled_at:
            return False
        spare = max(self._slack(self.progress.now + dt), 0) + 0.02 * self.tol
        allowed = max(1.2 * self._misfit_limit() * dt, spare / self.progress.error_budget.norm)
        return bool(step.defect > allowed and step.settled)

    def _keep(self, step: Step, end: float) -> None:
        progress = self.progress
        params = np.array(step.params[: progress.ansatz.num_params])
        budget = progress.error_budget.after(step)
        is_returned = end == self.problem.elapsed[len(progress.records)]  # Then it is read anyway.
        if self.growth is not None and self.problem.is_density and not is_returned:
            identity = self.estimator.read(step.params, self.problem.probes[:1]).values[0]
            progress.shift = control.trace_shift(
                budget.norm, identity, self.problem.state.num_spins
            )
        vars(progress).update(
            trend=(params - progress.params) / (end - progress.now),
            params=params,
            error_budget=budget,
            now=end,
            misfit=float(step.misfit),
            step_errors=progress.step_errors + float(budget.norm * step.step_error),
            unsettled=progress.unsettled + (not step.settled),
        )
