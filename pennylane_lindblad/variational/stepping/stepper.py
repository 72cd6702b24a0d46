"""The loop of one run: it steps to each returned time, reads out, and lets the circuit grow."""

import dataclasses
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from pennylane_lindblad.errors import BudgetSpent
from pennylane_lindblad.model.time_dependence import amplitude_table
from pennylane_lindblad.utils.arrays import Array, to_host
from pennylane_lindblad.utils.compiling import quick_jit
from pennylane_lindblad.utils.threads import one_blas_thread
from pennylane_lindblad.variational.ansatz.circuit import IDLE
from pennylane_lindblad.variational.ansatz.pool import rough_cnots
from pennylane_lindblad.variational.methods.growth import Growth, GrowthRequest, is_size_limit
from pennylane_lindblad.variational.stepping.control import ErrorBudget
from pennylane_lindblad.variational.stepping.problem import Problem, Progress, Trial, record_from
from pennylane_lindblad.variational.stepping.step import (
    GrowthSchedule,
    Integrator,
    LoopState,
    advance,
)

ENDED_BY_CALLBACK = "the callback ended it"

GIVEN_UP = "another circuit promised more"


@dataclasses.dataclass
class Stepper:
    """Steps `progress` to the last returned time.

    On the simulator a compiled loop takes many steps in one call, and on a device Python takes one
    at a time. `progress` changes only between calls, so an interruption leaves it consistent.

    Attributes:
        growth: Adds gates, if the circuit may grow.
        on_step: Is called whenever `progress` has changed.
        on_record: Is called after each returned time. If it returns True, the run ends there.
    """

    problem: Problem
    integrator: Integrator
    trial: Trial
    progress: Progress
    growth: Growth | None
    on_step: Callable[[Progress], None]
    on_record: Callable[[], bool]

    def __post_init__(self) -> None:
        integrator = self.integrator
        self._amplitudes = integrator.time_grid.amplitudes
        self._is_compiled = integrator.estimator.traceable and integrator.method.is_traceable
        if self._is_compiled and integrator.duration:
            table = amplitude_table.tabulated(
                integrator.time_grid, integrator.duration, self.trial.tol
            )
            self.integrator = integrator._replace(time_grid=jax.device_put(table))
        self._memory: Any = self.progress.history
        self._stalled_at = 0.0
        self._least_threshold = 0.0
        self._batch = 2

    def finish(self) -> None:
        """Run to the end, or until a budget is spent."""
        progress = self.progress
        integrator = self.integrator
        elapsed = self.problem.elapsed
        progress.dt = integrator.fixed_dt or progress.dt or float(integrator.first_step())
        journal = integrator.estimator.journal
        journal.load(progress.journal)
        journal.on_job = self._publish
        try:
            while len(progress.records) < len(elapsed):
                next_time = elapsed[len(progress.records)]
                if next_time <= progress.now:
                    self._record()
                elif not integrator.may_go_on(self._loop_state(), next_time):
                    raise BudgetSpent(self._why_stuck())
                elif progress.error_budget.error() > self.trial.most_error:
                    raise BudgetSpent(GIVEN_UP)
                elif self.growth is not None and self._schedule().wants_gates(self._loop_state()):
                    self._grow(self.growth)
                else:
                    self._step_towards(next_time)
        except BudgetSpent as reason:
            progress.stopped = str(reason)
        finally:
            progress.usage = self.integrator.estimator.usage
            progress.journal = journal.dump() if len(progress.records) < len(elapsed) else ""
        if len(progress.records) == len(elapsed):
            progress.history = None

    def _why_stuck(self) -> str:
        integrator = self.integrator
        if self.progress.attempts >= integrator.most_attempts:
            return f"max_steps={int(integrator.most_attempts) - len(self.problem.elapsed)} is spent"
        if integrator.fixed_dt and not self.progress.dt:
            return "a step gave numbers that are not finite (lower dt)"
        return "the step has shrunk to nothing"

    def _step_towards(self, next_time: float) -> None:
        """Attempt one step, or on the simulator a batch of them."""
        integrator = self.integrator
        progress = self.progress
        before = self._loop_state()
        if self._memory is None:
            begin = _compiled_begin if self._is_compiled else Integrator.begin
            self._memory = begin(integrator, before)
        switch = integrator.next_switch(before.now)
        target = np.float64(min(next_time, switch))
        if self._is_compiled:
            state, memory = self._compiled_steps(before, target)
        else:
            state, memory = advance(integrator, before, self._memory, target, self._schedule())

        def unpadded(value: np.ndarray) -> Any:
            return value[: progress.ansatz.num_params].copy() if value.ndim else value.item()

        vars(progress).update(jax.tree.map(unpadded, to_host(state))._asdict())
        if progress.now > before.now:
            self._memory = None if progress.now == switch else memory
            progress.history = integrator.method.history(self._memory)
            self._report()

    def _compiled_steps(self, state: LoopState, target: Array) -> tuple[LoopState, Any]:
        """A batch of steps. It is kept to about 0.1 s, so that Python sees Ctrl-C in time."""
        started = time.perf_counter()
        last = state.attempts + self._batch
        schedule = self._schedule()
        with one_blas_thread():
            moved = _advance_many(self.integrator, state, self._memory, target, schedule, last)
            # JAX returns before the work is done, and the limit must hold until then.
            state, memory = jax.block_until_ready(moved)
        state = to_host(state)
        if state.attempts == last and time.perf_counter() - started < 0.1:
            self._batch *= 2
        return state, memory

    def _grow(self, growth: Growth) -> None:
        """Add gates, whose parameters come last and start at zero."""
        progress = self.progress
        estimator = self.integrator.estimator
        limit = float(self._schedule().residual_limit(self._loop_state()))
        request = GrowthRequest(
            estimator=estimator,
            ansatz=progress.ansatz,
            params=estimator.padded(progress.params),
            amplitudes=self._amplitudes(np.array([progress.now]))[0],
            goal=0.8 * limit,
            now=progress.now,
            strength=float(self.integrator.strength),
        )
        ansatz, obstacle, has_new_layers = growth.grow(request)
        added = ansatz.num_params - progress.ansatz.num_params
        is_used = np.pad(np.abs(progress.params) > IDLE, (0, added), constant_values=True)
        if rough_cnots(ansatz.restricted(is_used)) > self.trial.most_cnots:
            raise BudgetSpent(GIVEN_UP)
        progress.obstacle = progress.obstacle or obstacle
        # Growth that has failed is tried again when the residual has doubled, or is far too large.
        self._stalled_at = 0.0 if obstacle is None else min(progress.misfit, 8 * limit)
        if has_new_layers:
            # Their tangents are small at first, so they get time before the circuit grows again.
            # Layers that span all directions get all the time there is.
            error = float(progress.error_budget.error()) + progress.shift
            share = 1.0 if growth.pool.spans_all(ansatz) else 0.5
            self._least_threshold = error + share * (0.85 * self.trial.tol - error)
        if is_size_limit(obstacle):
            self.growth = None
        if added:
            self.integrator = self.integrator.with_circuit(estimator.with_ansatz(ansatz), ansatz)
            progress.params = np.pad(progress.params, (0, added))
            progress.trend = np.pad(progress.trend, (0, added))
            progress.ansatz = ansatz
            progress.history = None
            self._memory = None
            self._batch = 2
        progress.misfit = 0.0
        self._report()

    def _record(self) -> None:
        """Read the probes at a returned time, and judge the state."""
        progress = self.progress
        estimator = self.integrator.estimator
        budget = progress.error_budget
        params = estimator.padded(progress.params)
        readout = estimator.read(params, self.problem.probes_at(progress.now))
        record = record_from(self.problem, self.integrator.method, progress.params, budget, readout)
        progress.shift = float(record.error - budget.error())
        level = estimator.noise_level(params)
        progress.noise_level = max(progress.noise_level, level)
        progress.records.append(record._replace(error=record.error + level * budget.norm))
        self._report()
        if self.on_record():
            raise BudgetSpent(ENDED_BY_CALLBACK)

    def _report(self) -> None:
        """Mark a step or a returned time as complete, so that its jobs need not be kept."""
        self.integrator.estimator.journal.settle()
        self._publish()

    def _publish(self) -> None:
        """Hand the progress on, with what the device has executed so far."""
        self.progress.usage = self.integrator.estimator.usage
        self.progress.journal = self.integrator.estimator.journal.dump()
        self.on_step(self.progress)

    # In these two, each field has the same type every time, so that the loop is compiled once.

    def _schedule(self) -> GrowthSchedule:
        return GrowthSchedule(
            tol=np.float64(self.trial.tol),
            duration=np.float64(self.integrator.duration),
            grows=np.bool_(self.growth is not None),
            stalled_at=np.float64(self._stalled_at),
            least_threshold=np.float64(self._least_threshold),
            grows_early=np.bool_(self.growth is not None and self.growth.grows_early),
            is_density=np.bool_(self.problem.is_density),
        )

    def _loop_state(self) -> LoopState:
        progress = self.progress
        return LoopState(
            now=np.float64(progress.now),
            dt=np.float64(progress.dt),
            attempts=np.int64(progress.attempts),
            params=self.integrator.estimator.padded(progress.params),
            trend=self.integrator.estimator.padded(progress.trend),
            error_budget=ErrorBudget(*map(np.float64, progress.error_budget)),
            misfit=np.float64(progress.misfit),
            shift=np.float64(progress.shift),
            step_errors=np.float64(progress.step_errors),
            unsettled=np.int64(progress.unsettled),
            noise_level=np.float64(progress.noise_level),
        )


_compiled_begin = quick_jit(Integrator.begin)


@quick_jit
def _advance_many(
    integrator: Integrator,
    state: LoopState,
    memory: Any,
    target: Array,
    schedule: GrowthSchedule,
    last_attempt: Array,
) -> tuple[LoopState, Any]:
    """Step until `target`, the attempt numbered `last_attempt`, a need for gates, or a failure."""

    def goes_on(carry: tuple[LoopState, Any]) -> Array:
        state, _ = carry
        is_in_batch = state.attempts < last_attempt
        return integrator.may_go_on(state, target) & is_in_batch & ~schedule.wants_gates(state)

    def step(carry: tuple[LoopState, Any]) -> tuple[LoopState, Any]:
        return advance(integrator, *carry, target, schedule)

    return jax.lax.while_loop(goes_on, step, (state, memory))
