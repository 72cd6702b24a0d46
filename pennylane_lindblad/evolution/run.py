"""The loop over steps, for concrete input, on any estimator."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from pennylane_lindblad.errors import BudgetSpent
from pennylane_lindblad.estimators.base import Estimator
from pennylane_lindblad.estimators.simulator import Simulator
from pennylane_lindblad.evolution import control
from pennylane_lindblad.evolution.clock import Clock
from pennylane_lindblad.evolution.problem import Problem, Progress
from pennylane_lindblad.evolution.readout import take_record
from pennylane_lindblad.methods import noise
from pennylane_lindblad.methods.base import Context, Method, Step
from pennylane_lindblad.methods.growth import Growth, is_budget

# Growth keeps the error below a schedule, which rises between these shares of `tol`.
_HEAD_START = 0.25
_SPENDABLE = 0.85
_LAST_RESERVE = 0.95
"""The share of `tol` that growth plans to have spent by the end."""

_STRONG_PULSE = 1.5


@dataclasses.dataclass
class Run:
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
        self._order = self.method.error_order()
        self._memory: Any = None
        self._stalled_at = 0.0  # After growth fails, it waits for twice the residual.

    def finish(self) -> Progress:
        """Run to the end, or until a budget is spent."""
        progress, elapsed = self.progress, self.problem.elapsed
        first = control.first_step(self._duration, float(self.clock.rate))
        progress.dt = progress.dt or self._fixed_dt or first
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
        record = take_record(self.problem, self.estimator, self.method, params, progress.ledger)
        progress.shift = float(record.error - progress.ledger.error())
        level = self.estimator.noise_level(params)
        progress.noise_level = max(progress.noise_level, level)
        record = record._replace(error=record.error + level * progress.ledger.norm)
        progress.records.append(record._replace(params=progress.params))
        self._report()

    def _slack(self, now: float) -> float:
        """How far the error is below its schedule. Brief peaks of the residual are let pass."""
        allowed = self.tol * (_HEAD_START + (_SPENDABLE - _HEAD_START) * now / self._duration)
        return allowed - self.progress.ledger.error() - self.progress.shift

    def _misfit_limit(self) -> float:
        """The residual that what is left of `tol` can pay for until the end of the run."""
        progress = self.progress
        left = _LAST_RESERVE * self.tol - progress.ledger.error() - progress.shift
        rate = max(0.8 * left / (self._duration - progress.now), 0.3 * self.tol / self._duration)
        return rate / (control.SAFETY * max(float(progress.ledger.norm), 1e-100))

    def _grow_if_needed(self) -> None:
        progress = self.progress
        if self.growth is None or progress.misfit <= max(
            self._misfit_limit(), 2 * self._stalled_at
        ):
            return
        if self._slack(progress.now) > progress.misfit * progress.ledger.norm * progress.dt:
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
            self._memory = None
        progress.misfit = 0.0

    def _step_end(self, stop: float) -> float:
        now, shots = self.progress.now, self.estimator.shots
        end = float(control.step_end(now, self.progress.dt, stop))
        liouvillian = self.problem.liouvillian
        if shots and self.method.dt is None and liouvillian.drives:
            # The fixed step suits the mean size of 𝓛, and would cross a strong pulse at once.
            middle = self.clock.amplitudes(np.array([(now + end) / 2]))[0]
            size = float(np.abs(middle) @ liouvillian.strengths())
            if size > _STRONG_PULSE * self.clock.rate:
                end = float(control.step_end(now, noise.step_size(shots, size), end))
        return end

    def _attempt(self, next_time: float) -> None:
        progress, now = self.progress, self.progress.now
        starts = np.array(progress.ansatz.starts)
        switch = starts[starts > now].min(initial=np.inf)
        pulse = self.clock.next_stop(now)
        end = self._step_end(min(next_time, switch, pulse))
        if end <= now:
            raise BudgetSpent("the step has shrunk to nothing")
        dt = end - now
        amplitudes = self.clock.amplitudes(now + dt * self.method.nodes())
        context = Context(self.estimator, self.estimator.padded(starts <= now), self._strength)
        params = self.estimator.padded(progress.params)
        if self._memory is None:
            self._memory = self.method.begin(
                context, params, amplitudes[0], self.estimator.padded(progress.trend)
            )
        goal = control.step_goal(dt, self._duration, progress.ledger.norm, self.tol)
        step = self.method.step(context, params, self._memory, dt, amplitudes, goal)
        step = self.clock.charged(step, now, end, self.method.nodes(), amplitudes)

        progress.attempts += 1
        keep, following = self._judge(step, dt, goal)
        progress.dt = following
        if keep:
            self._keep(self._with_device_noise(step, dt), end)
            self._memory = None if end == switch else step.memory
            self._report()

    def _with_device_noise(self, step: Step, dt: float) -> Step:
        level = self.estimator.noise_level(step.params)
        self.progress.noise_level = max(self.progress.noise_level, level)
        bias = noise.device_bias(level, dt * step.speed, self.method.overlap_circuit is not None)
        return step._replace(defect=step.defect + bias) if level else step

    def _judge(self, step: Step, dt: float, goal: float) -> tuple[bool, float]:
        if self._fixed_dt:
            if not np.isfinite(step.defect + np.exp(step.log_gain)):
                raise BudgetSpent("a step gave numbers that are not finite (lower dt)")
            return True, self._fixed_dt
        keep, following = control.judge(step, dt, self.progress.dt, goal, self._order)
        if keep and self.growth is not None and not self._stalled_at:
            # Approach the place where the residual rises, so that gates are added in time.
            spare = max(self._slack(self.progress.now + dt), 0) + 0.02 * self.tol
            allowed = max(1.2 * self._misfit_limit() * dt, spare / self.progress.ledger.norm)
            if step.defect > allowed and step.settled:
                return False, dt / 2
        return bool(keep), float(following)

    def _keep(self, step: Step, end: float) -> None:
        progress = self.progress
        params = np.array(step.params[: progress.ansatz.num_params])
        ledger = progress.ledger.after(step)
        is_returned = end == self.problem.elapsed[len(progress.records)]  # Then it is read anyway.
        if self.growth is not None and self.problem.is_density and not is_returned:
            identity = self.estimator.read(step.params, self.problem.probes[:1]).values[0]
            progress.shift = control.trace_shift(
                ledger.norm, identity, self.problem.state.num_spins
            )
        vars(progress).update(
            trend=(params - progress.params) / (end - progress.now),
            params=params,
            ledger=ledger,
            now=end,
            misfit=float(step.misfit),
            step_errors=progress.step_errors + float(ledger.norm * step.step_error),
            unsettled=progress.unsettled + (not step.settled),
        )
