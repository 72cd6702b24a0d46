"""The loop over steps as one JAX computation, for a circuit that does not grow."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pennylane_lindblad.superstate.ansatz.circuit import Ansatz
from pennylane_lindblad.superstate.evolution.attempt import Course, padded_starts
from pennylane_lindblad.superstate.evolution.control import ErrorBudget
from pennylane_lindblad.superstate.methods.base import Method
from pennylane_lindblad.superstate.simulator.estimator import Simulator
from pennylane_lindblad.superstate.tracing.response import Linearization, Response
from pennylane_lindblad.system.clock import Clock
from pennylane_lindblad.utils.arrays import Array


class Settings(NamedTuple):
    """The options that shape the compiled loop."""

    ansatz: Ansatz
    method: Method
    tol: float
    max_steps: int


class Snapshot(NamedTuple):
    """The state at a returned time. The budget's error is infinite if the time was not reached."""

    params: Array
    error_budget: ErrorBudget
    vector: Array
    response: Response | None


class _Carry(NamedTuple):
    now: Array
    dt: Array
    attempts: Array
    fresh: Array
    trend: Array
    memory: Any
    params: Array
    error_budget: ErrorBudget
    response: Response | None


def trajectory(
    settings: Settings,
    simulator: Simulator,
    clock: Clock,
    elapsed: Array,
    error_budget: ErrorBudget,
    linearization: Linearization | None,
) -> Snapshot:
    """Step to each of the times `elapsed`, and stack the snapshots."""
    ansatz, tol, duration = settings.ansatz, settings.tol, elapsed[-1]
    method = settings.method.resolved(simulator)
    strength = method.regularization_strength(tol, None)
    starts, zeros = padded_starts(ansatz, simulator), jnp.zeros(simulator.width)
    course = Course(method, simulator, clock, starts, strength, duration, tol, method.dt)
    begin = course.begin

    def attempt(carry: _Carry, target: Array) -> _Carry:
        now, params, memory = carry.now, carry.params, carry.memory
        if any(ansatz.starts):
            memory = jax.lax.cond(
                carry.fresh, lambda: begin(now, params, carry.trend), lambda: memory
            )
        end, switch = course.step_end(now, carry.dt, target), course.next_switch(now)
        dt, norm = end - now, carry.error_budget.norm
        step, keep, planned = course.attempt(now, end, carry.dt, params, memory, norm)

        def kept() -> _Carry:
            response = carry.response
            if linearization is not None and response is not None:
                before = carry.error_budget.norm * simulator.circuit.state(params)
                response = linearization.step(response, before, step.params, now, end)
            trend, budget = (step.params - params) / dt, carry.error_budget.after(step)
            return _Carry(
                end, dt, 0, end == switch, trend, step.memory, step.params, budget, response
            )

        def refused() -> _Carry:
            return carry._replace(attempts=0, fresh=False, memory=memory)

        return jax.lax.cond(keep, kept, refused)._replace(dt=planned, attempts=carry.attempts + 1)

    def reach(carry: _Carry, target: Array) -> tuple[_Carry, Snapshot]:
        def unfinished(carry: _Carry) -> Array:
            alive = (carry.attempts < settings.max_steps + len(elapsed)) & (
                carry.now + carry.dt > carry.now
            )
            return (carry.now < target) & alive

        carry = jax.lax.while_loop(unfinished, lambda carry: attempt(carry, target), carry)
        budget = carry.error_budget._replace(
            absolute=jnp.where(carry.now == target, carry.error_budget.absolute, np.inf)
        )
        vector = simulator.circuit.state(carry.params)
        return carry, Snapshot(carry.params[: ansatz.num_params], budget, vector, carry.response)

    now = jnp.zeros(())
    if any(ansatz.starts):
        memory = jax.tree.map(jnp.zeros_like, jax.eval_shape(begin, now, zeros, zeros))
    else:
        memory = begin(now, zeros, zeros)
    dt = jnp.asarray(course.first_step(), float)
    budget = ErrorBudget(*(jnp.asarray(part, float) for part in error_budget))
    response = linearization.start() if linearization else None
    carry = _Carry(
        now, dt, jnp.zeros((), int), jnp.asarray(True), zeros, memory, zeros, budget, response
    )
    return jax.lax.scan(reach, carry, elapsed)[1]
