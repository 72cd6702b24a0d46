"""The loop over steps as one JAX computation, for a circuit that does not grow."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pennylane_lindblad.superstate.ansatz.circuit import Ansatz
from pennylane_lindblad.superstate.evolution.control import ErrorBudget
from pennylane_lindblad.superstate.evolution.step import Integrator, LoopState, advance
from pennylane_lindblad.superstate.simulator.estimator import Simulator
from pennylane_lindblad.superstate.tracing.response import Linearization, Response
from pennylane_lindblad.utils.arrays import Array


class Snapshot(NamedTuple):
    """The state at a returned time. The budget's error is infinite if the time was not reached."""

    params: Array
    error_budget: ErrorBudget
    vector: Array
    response: Response | None


class _Carry(NamedTuple):
    """`fresh` says that parameters were just switched on, so that `memory` must be made anew."""

    state: LoopState
    memory: Any
    fresh: Array
    response: Response | None


def trajectory(
    integrator: Integrator,
    ansatz: Ansatz,
    elapsed: Array,
    start: Array,
    error_budget: ErrorBudget,
    linearization: Linearization | None,
) -> Snapshot:
    """Step from the parameters `start` to each of the times `elapsed`, and stack the snapshots."""
    simulator = integrator.estimator
    assert isinstance(simulator, Simulator)
    switches = any(0 < delay < np.inf for delay in ansatz.starts)

    def attempt(carry: _Carry, target: Array) -> _Carry:
        old, memory, fresh, response = carry
        if switches:
            memory = jax.lax.cond(fresh, lambda: integrator.begin(old), lambda: carry.memory)
        state, memory = advance(integrator, old, memory, target)

        def followed() -> Response:
            assert linearization is not None and carry.response is not None
            before = old.error_budget.norm * simulator.circuit.state(old.params)
            return linearization.step(carry.response, before, state.params, old.now, state.now)

        if response is not None:
            response = jax.lax.cond(state.now > old.now, followed, lambda: carry.response)
        return _Carry(state, memory, state.now == integrator.next_switch(old.now), response)

    def reach(carry: _Carry, target: Array) -> tuple[_Carry, Snapshot]:
        carry = jax.lax.while_loop(
            lambda carry: integrator.may_go_on(carry.state, target),
            lambda carry: attempt(carry, target),
            carry,
        )
        state = carry.state
        absolute = jnp.where(state.now == target, state.error_budget.absolute, np.inf)
        budget = state.error_budget._replace(absolute=absolute)
        vector = simulator.circuit.state(state.params)
        return carry, Snapshot(state.params[: ansatz.num_params], budget, vector, carry.response)

    zero = jnp.zeros(())
    count = jnp.zeros((), int)
    params = jnp.pad(start, (0, simulator.width - ansatz.num_params))
    dt = jnp.asarray(integrator.first_step(), float)
    budget = ErrorBudget(*(jnp.asarray(part, float) for part in error_budget))
    state = LoopState(
        now=zero,
        dt=dt,
        attempts=count,
        params=params,
        trend=0 * params,
        error_budget=budget,
        misfit=zero,
        shift=zero,
        step_errors=zero,
        unsettled=count,
        noise_level=zero,
    )
    if switches:  # The first attempt makes the memory, so this need only have its shape.
        memory = jax.tree.map(jnp.zeros_like, jax.eval_shape(integrator.begin, state))
    else:
        memory = integrator.begin(state)
    response = linearization.start() if linearization else None
    first = _Carry(state, memory, jnp.asarray(True), response)
    _, snapshots = jax.lax.scan(reach, first, elapsed)
    return snapshots
