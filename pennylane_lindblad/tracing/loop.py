"""The loop over steps as one JAX computation, for a circuit that does not grow."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pennylane_lindblad.ansatz.circuit import Ansatz
from pennylane_lindblad.arrays import Array
from pennylane_lindblad.estimators.simulator import Simulator
from pennylane_lindblad.evolution import control
from pennylane_lindblad.evolution.clock import Clock
from pennylane_lindblad.evolution.control import Ledger
from pennylane_lindblad.methods.base import Context, Method
from pennylane_lindblad.tracing.response import Linearization, Response


class Settings(NamedTuple):
    """The options that shape the compiled loop."""

    ansatz: Ansatz
    method: Method
    tol: float
    max_steps: int


class Snapshot(NamedTuple):
    """The state at a returned time. The ledger's error is infinite if the time was not reached."""

    params: Array
    ledger: Ledger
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
    ledger: Ledger
    response: Response | None


def trajectory(
    settings: Settings,
    simulator: Simulator,
    clock: Clock,
    elapsed: Array,
    ledger: Ledger,
    linearization: Linearization | None,
) -> Snapshot:
    """Step to each of the times `elapsed`, as `evolution.run` does, and stack the snapshots."""
    ansatz, tol, duration = settings.ansatz, settings.tol, elapsed[-1]
    method = settings.method.resolved(simulator)
    strength = method.regularization_strength(tol, None)
    starts = np.pad(ansatz.starts, (0, simulator.width - ansatz.num_params), constant_values=np.inf)
    zeros = jnp.zeros(simulator.width)

    def begin(now: Array, params: Array, trend: Array) -> Any:
        context = Context(simulator, starts <= now, strength)
        return method.begin(context, params, clock.amplitudes(now[None])[0], trend)

    def attempt(carry: _Carry, target: Array) -> _Carry:
        now, planned, params, memory = carry.now, carry.dt, carry.params, carry.memory
        if any(ansatz.starts):
            memory = jax.lax.cond(
                carry.fresh, lambda: begin(now, params, carry.trend), lambda: memory
            )
        switch = jnp.where(starts > now, starts, np.inf).min()
        end = control.step_end(
            now, planned, jnp.minimum(jnp.minimum(target, switch), clock.next_stop(now))
        )
        dt = end - now
        goal = control.step_goal(dt, duration, carry.ledger.norm, tol)
        context = Context(simulator, starts <= now, strength)
        amplitudes = clock.amplitudes(now + dt * method.nodes())
        step = method.step(context, params, memory, dt, amplitudes, goal)
        step = clock.charged(step, now, end, method.nodes(), amplitudes)
        keep = jnp.isfinite(step.defect + step.log_gain)
        if method.dt is None:
            keep, planned = control.judge(step, dt, planned, goal, method.error_order())

        def kept() -> _Carry:
            response = carry.response
            if linearization is not None and response is not None:
                before = carry.ledger.norm * simulator.circuit.state(params)
                response = linearization.step(response, before, step.params, now, end)
            trend, ledger = (step.params - params) / dt, carry.ledger.after(step)
            return _Carry(
                end, dt, 0, end == switch, trend, step.memory, step.params, ledger, response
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
        ledger = carry.ledger._replace(
            absolute=jnp.where(carry.now == target, carry.ledger.absolute, np.inf)
        )
        vector = simulator.circuit.state(carry.params)
        return carry, Snapshot(carry.params[: ansatz.num_params], ledger, vector, carry.response)

    now = jnp.zeros(())
    if any(ansatz.starts):
        memory = jax.tree.map(jnp.zeros_like, jax.eval_shape(begin, now, zeros, zeros))
    else:
        memory = begin(now, zeros, zeros)
    dt = jnp.asarray(method.dt or control.first_step(duration, clock.rate), float)
    ledger = Ledger(*(jnp.asarray(part, float) for part in ledger))
    response = linearization.start() if linearization else None
    carry = _Carry(
        now, dt, jnp.zeros((), int), jnp.asarray(True), zeros, memory, zeros, ledger, response
    )
    return jax.lax.scan(reach, carry, elapsed)[1]
