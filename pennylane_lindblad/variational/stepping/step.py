"""One time step of the circuit's parameters θ, and the rule that says when to add gates.

Three loops call `advance`: one in Python for devices, a compiled one for the simulator, and one for
a solve inside the user's own JAX transform.

The Liouvillian is 𝓛(t) = Σ_k c_k(t) 𝓛_k, with the drive `amplitudes` c_k. The state is a · ψ(θ),
where a is its Frobenius norm and ψ the unit superstate. The *residual* r is the part of dψ/dt that
the circuit misses, so the error grows at the rate a · |r|. The code calls |r| the `misfit`. The
`defect` is a step's whole error: ∫ |r| dt along the path taken, which includes the discretisation
error. A method's `memory` is what it reuses from one step in the next, such as the last θ'.
|𝓛| is the Liouvillian's typical rate, as `TimeGrid.liouvillian_norm` defines it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from pennylane_lindblad.model.time_dependence.time_grid import TimeGrid
from pennylane_lindblad.utils.arrays import TINY, Array, is_traced, namespace, to_host
from pennylane_lindblad.variational.ansatz.circuit import Ansatz
from pennylane_lindblad.variational.estimator import Estimator
from pennylane_lindblad.variational.methods import noise
from pennylane_lindblad.variational.methods.base import Method, StepContext, StepResult
from pennylane_lindblad.variational.simulator.estimator import Simulator
from pennylane_lindblad.variational.stepping import control
from pennylane_lindblad.variational.stepping.control import SAFETY, ErrorBudget


class LoopState(NamedTuple):
    """The fields of a `Progress` that change at each step.

    Attributes:
        now: The elapsed time.
        dt: The length planned for the next step.
        attempts: The steps tried so far, kept or not.
        params: θ.
        trend: Δθ/δt over the last step.
        error_budget: The norm a, and the error so far.
        misfit: |r| at the end of the last step.
        shift: The error that is added when a density matrix is scaled to trace 1.
        step_errors: The part of the error that shorter steps would have avoided.
        unsettled: The number of steps whose optimiser did not converge.
        noise_level: The largest 1 − P(0…0) so far, measured on the device after the circuit and
            its inverse (a Loschmidt echo).
    """

    now: Array
    dt: Array
    attempts: Array
    params: Array
    trend: Array
    error_budget: ErrorBudget
    misfit: Array
    shift: Array
    step_errors: Array
    unsettled: Array
    noise_level: Array


class Integrator(NamedTuple):
    """What stays the same from one step of a run to the next. `Plan.integrator` decides it.

    Attributes:
        method: The method, with no choice left open.
        estimator: The simulator or the device that evaluates the circuit.
        time_grid: The coefficients c_k(t), and the times at which a step must end.
        starts: When each parameter may begin to move, padded with infinity.
        strength: The regularisation λ.
        duration: The length of the run.
        step_budget: The part of `tol` that is allowed for the time discretisation of the whole run.
        default_max_steps: Far more steps than a sound run of this length takes.
        most_attempts: The steps that may be tried.
        fixed_dt: The step, if it does not adapt.
        drive_sizes: The norm of each 𝓛_k, if the fixed step is to shorten within pulses.
    """

    method: Method
    estimator: Estimator
    time_grid: TimeGrid
    starts: Array
    strength: Array
    duration: Array
    step_budget: Array
    default_max_steps: Array
    most_attempts: Array
    fixed_dt: Array | None
    drive_sizes: Array | None

    def with_circuit(self, estimator: Estimator, ansatz: Ansatz) -> "Integrator":
        """The same run with this circuit, which `estimator` measures."""
        spare = estimator.width - ansatz.num_params
        starts = np.pad(np.array(ansatz.starts, float), (0, spare), constant_values=np.inf)
        return self._replace(estimator=estimator, starts=starts)

    def first_step(self) -> Array:
        """The fixed step, or at most 1/(100 |𝓛|), since θ' changes fastest near θ = 0."""
        norm = self.time_grid.liouvillian_norm
        return self.fixed_dt or self.duration / (1 + 100 * norm * self.duration)

    def next_switch(self, now: Array) -> Array:
        """The next time in `starts`, when more parameters begin to move and `memory` is renewed."""
        xp = namespace(now, self.starts)
        return xp.where(self.starts > now, self.starts, np.inf).min(initial=np.inf)

    def context(self, now: Array) -> StepContext:
        """What the method is told in a step that starts now."""
        return StepContext(self.estimator, self.starts <= now, self.strength)

    def begin(self, state: LoopState) -> Any:
        """The method's memory for a first step from here."""
        amplitudes = self.time_grid.amplitudes(state.now + np.zeros(1))[0]
        return self.method.begin(self.context(state.now), state.params, amplitudes, state.trend)

    def may_go_on(self, state: LoopState, target: Array) -> Array:
        """Whether another step towards `target` is needed, allowed, and long enough to count."""
        is_allowed = state.attempts < self.most_attempts
        return (state.now < target) & is_allowed & (state.now + state.dt > state.now)

    def step_end(self, now: Array, dt: Array, target: Array) -> Array:
        """Where a step of about `dt` ends, at most at `target`, `next_switch` or a pulse edge."""
        switch = self.next_switch(now)
        pulse = self.time_grid.next_stop(now)
        xp = namespace(target, switch, pulse)
        end = control.step_end(now, dt, xp.minimum(xp.minimum(target, switch), pulse))
        if self.drive_sizes is not None:
            # The fixed step suits the mean size of 𝓛, and would cross a strong pulse at once.
            middle = self.time_grid.amplitudes(np.array([(now + end) / 2]))[0]
            size = np.abs(middle) @ self.drive_sizes
            mean_size = max(self.time_grid.liouvillian_norm, 1e-300)
            if size > 1.5 * mean_size:
                end = control.step_end(now, dt * mean_size / size, end)
        return end

    def step_goal(self, dt: Array, norm: Array) -> Array:
        """The discretisation error in ψ that one step may make: step_budget · δt / (duration · a).

        It has a lower limit, or no step would be short enough to cross a discontinuity of a drive.
        """
        xp = namespace(dt, norm, self.duration, self.default_max_steps)
        share = xp.maximum(dt / self.duration, 4 / self.default_max_steps)
        return self.step_budget * share / xp.maximum(norm, TINY)


class GrowthSchedule(NamedTuple):
    """When a circuit must get more gates.

    That is when both of these hold: the error is about to exceed the threshold
    ε(t) = tol · (0.25 + 0.6 t/T), and the residual |r| is too large to end the run within `tol`.

    Attributes:
        tol: The tolerance.
        duration: The length T of the run.
        grows: Whether the circuit may still grow.
        stalled_at: The residual at which growth last failed, or 0. It then waits for twice that.
        least_threshold: A lower limit on ε(t). It starts at zero. After new layers it is set above
            the error, so that growth pauses while their tangents are still small.
        grows_early: Whether to use the stricter threshold ε(t) = 0.85 tol · (t/T)².
        is_density: Whether the state is scaled to trace 1 when it is read, which adds an error.
    """

    tol: Array
    duration: Array
    grows: Array
    stalled_at: Array
    least_threshold: Array
    grows_early: Array
    is_density: Array

    def slack(self, state: LoopState, now: Array) -> Array:
        """How far the error is below the threshold ε(t)."""
        xp = namespace(now, self.tol)
        done = now / self.duration
        share = xp.where(self.grows_early, 0.85 * done**2, 0.25 + 0.6 * done)
        threshold = xp.maximum(share * self.tol, self.least_threshold)
        return threshold - state.error_budget.error() - state.shift

    def residual_limit(self, state: LoopState) -> Array:
        """The residual |r| that, if it stayed constant, would end the run with 0.95 of `tol`."""
        xp = namespace(state.now)
        error_left = 0.95 * self.tol - state.error_budget.error() - state.shift
        time_left = xp.maximum(self.duration - state.now, 1e-300)
        # |r| usually rises, so only 80% of the error that is left is allowed. After new layers |r|
        # falls, so the whole of `error_left` may be used.
        margin = xp.where(self.least_threshold > 0, 1.0, 0.8)
        # Without a lower limit, a run that has used up its tolerance would add gates for ever.
        rate = xp.maximum(margin * error_left / time_left, 0.3 * self.tol / self.duration)
        return rate / (SAFETY * xp.maximum(state.error_budget.norm, TINY))

    def wants_gates(self, state: LoopState) -> Array:
        """Whether |r| exceeds `residual_limit`, and the next step takes the error above ε(t)."""
        limit = namespace(state.now).maximum(self.residual_limit(state), 2 * self.stalled_at)
        crosses = self.slack(state, state.now) <= state.misfit * state.error_budget.norm * state.dt
        return self.grows & (state.misfit > limit) & crosses

    def overshoots(self, state: LoopState, step: StepResult, dt: Array) -> Array:
        """Whether to repeat a step with δt/2, so that gates come before the error is far past ε."""
        xp = namespace(state.now)
        spare = xp.maximum(self.slack(state, state.now + dt), 0) + 0.02 * self.tol
        allowed = xp.maximum(1.2 * self.residual_limit(state) * dt, spare / state.error_budget.norm)
        return self.grows & (self.stalled_at == 0) & (step.defect > allowed) & step.settled


def advance(
    integrator: Integrator,
    state: LoopState,
    memory: Any,
    target: Array,
    schedule: GrowthSchedule | None = None,
) -> tuple[LoopState, Any]:
    """Attempt one step towards `target`, and return the state and the method's memory after it.

    A rejected step changes only `dt` and `attempts`. If a fixed step fails, `dt` becomes zero.
    """
    method = integrator.method
    time_grid = integrator.time_grid
    end = integrator.step_end(state.now, state.dt, target)
    dt = end - state.now
    amplitudes = time_grid.amplitudes(state.now + dt * method.nodes())
    goal = integrator.step_goal(dt, state.error_budget.norm)
    step = method.step(integrator.context(state.now), state.params, memory, dt, amplitudes, goal)
    if time_grid.scan is not None:
        # The method samples c_k(t) only at its nodes. Their variation in between adds an error.
        unseen = time_grid.scan.roughness(state.now, end, method.nodes(), amplitudes)
        step = step._replace(defect=step.defect + unseen, step_error=step.step_error + unseen)

    xp = namespace(dt, step.defect)
    if integrator.fixed_dt is not None:
        keep = xp.isfinite(step.defect + xp.exp(step.log_gain))
        next_dt = xp.where(keep, state.dt, 0.0)
    else:
        keep, next_dt = control.judge(step, dt, state.dt, goal, method.error_order())
        if schedule is not None:
            overshoots = keep & schedule.overshoots(state, step, dt)
            keep = keep & ~overshoots
            next_dt = xp.where(overshoots, dt / 2, next_dt)
    tried = state._replace(dt=next_dt, attempts=state.attempts + 1)

    def moved() -> tuple[LoopState, Any]:
        return _after(integrator, tried, step, end, schedule), step.memory

    return _either(keep & (dt > 0), moved, (tried, memory))


def _either(condition: Array, first: Callable[[], Any], second: Any) -> Any:
    """`first()` if the condition holds, else `second`. It is lazy, as `first` may run circuits."""
    if is_traced(condition):
        return jax.lax.cond(condition, first, lambda: second)
    return first() if condition else second


def _after(
    integrator: Integrator,
    state: LoopState,
    step: StepResult,
    end: Array,
    schedule: GrowthSchedule | None,
) -> LoopState:
    """The state once a step is kept."""
    xp = namespace(end, step.defect)
    estimator = integrator.estimator
    dt = end - state.now
    level = estimator.noise_level(step.params)
    if level:
        by_overlaps = integrator.method.overlap_circuit is not None
        bias = noise.device_bias(level, dt * step.speed, by_overlaps)
        step = step._replace(defect=step.defect + bias)
        state = state._replace(noise_level=max(state.noise_level, level))
    budget = state.error_budget.after(step)
    if schedule is not None and isinstance(estimator, Simulator):
        # On a device ψ_I costs circuits, so there the shift is renewed only at returned times.
        identity = to_host(estimator.circuit.state(step.params))[0]
        shift = control.trace_shift(budget.norm, identity, estimator.num_spins)
        state = state._replace(shift=xp.where(schedule.is_density, shift, 0.0))
    return state._replace(
        now=end,
        params=step.params,
        trend=(step.params - state.params) / dt,
        error_budget=budget,
        misfit=step.misfit,
        step_errors=state.step_errors + budget.norm * step.step_error,
        unsettled=state.unsettled + xp.where(step.settled, 0, 1),
    )
