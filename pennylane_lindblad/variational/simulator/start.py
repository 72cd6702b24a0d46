"""The parameters from which a run starts: those at which the circuit keeps the initial state.

Finding them takes only the circuit and the initial state. The model plays no part.
"""

import functools
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from pennylane_lindblad.model.algebra.superstate import Superstate
from pennylane_lindblad.utils import limits
from pennylane_lindblad.utils.arrays import Array, to_host
from pennylane_lindblad.variational.ansatz.anchored import SAME_STATE, AnchoredAnsatz
from pennylane_lindblad.variational.ansatz.circuit import Ansatz
from pennylane_lindblad.variational.ansatz.gates import (
    AnyGate,
    AnyRotation,
    ControlledX,
    WireRotation,
    angle_of,
)
from pennylane_lindblad.variational.simulator.estimator import SimulatedCircuit
from pennylane_lindblad.variational.simulator.fit import StateFit, either, fit_state

_OnWires: TypeAlias = WireRotation | ControlledX

_EXACT = 1e-12
"""A miss that is only rounding error."""


def find_start(ansatz: Ansatz, state: Superstate) -> StateFit:
    """The point near `ansatz.origin` at which the circuit changes `state` least."""
    if isinstance(ansatz, AnchoredAnsatz):
        # Its anchor is kept to within rounding, and `state` may be as far from it, in and out.
        return StateFit(ansatz.origin, 3 * SAME_STATE)
    if ansatz.is_layered or _cancels(ansatz):
        return StateFit(ansatz.origin, 0.0)
    advice = "Its start is fitted on the simulator. Give params at which its gates cancel."
    what = "ansatz changes the initial state of {} spins"
    limits.check_limit(ansatz.num_spins, limits.SIMULATOR_SPINS, what, advice)
    circuit = SimulatedCircuit.build(ansatz, state)
    is_free = np.array(ansatz.starts) == 0
    params, miss = to_host(_search(circuit, circuit.padded(ansatz.origin), circuit.padded(is_free)))
    return StateFit(params[: ansatz.num_params], miss[()])


@functools.lru_cache(maxsize=8)
def _cancels(ansatz: Ansatz) -> bool:
    """Whether at `origin` each gate is the identity, or is undone by the next on its sites."""
    origin = ansatz.origin
    uncancelled: list[AnyGate] = []
    for gate in ansatz.rotations:
        inverse = gate
        if isinstance(gate, AnyRotation):
            angle = float(angle_of(gate, origin))
            if angle == 0:
                continue
            gate = gate._replace(param=0, weight=angle)
            inverse = gate._replace(weight=-angle)
        _append_or_cancel(uncancelled, gate, inverse)
    return not uncancelled


def _append_or_cancel(gates: list[AnyGate], gate: AnyGate, inverse: AnyGate) -> None:
    """Remove the gate's `inverse`, if no later gate shares a wire with it. Else append the gate."""
    for index in reversed(range(len(gates))):
        if gates[index] == inverse:
            del gates[index]
            return
        if _overlap(gates[index], gate):
            break
    gates.append(gate)


def _overlap(first: AnyGate, second: AnyGate) -> bool:
    """Whether two gates share a wire."""
    if isinstance(first, _OnWires) and isinstance(second, _OnWires):
        return not set(first.wires).isdisjoint(second.wires)
    return not set(first.sites).isdisjoint(second.sites)


@jax.jit
def _search(circuit: SimulatedCircuit, guess: Array, is_free: Array) -> StateFit:
    """Search from `guess`, and then from further away for as long as a miss is left."""
    # The given angles may be at a saddle of the miss, which a random shift leaves.
    distances = np.array([0.0, 0.03, 0.1, 0.3, 1.0, 1.0])
    directions = np.random.default_rng(0).normal(size=(len(distances), len(guess)))
    perturbations = distances[:, None] * directions
    beginnings = guess + jnp.where(is_free, perturbations, 0.0)

    def search_again(carry: tuple[Array, StateFit]) -> tuple[Array, StateFit]:
        count, best = carry
        fit = fit_state(circuit, beginnings[count], circuit.initial, is_free, _EXACT)
        # A point that is further from `guess` must halve the miss.
        return count + 1, either(fit.miss < 0.5 * best.miss, fit, best)

    def is_unfinished(carry: tuple[Array, StateFit]) -> Array:
        count, best = carry
        return (count < len(distances)) & (best.miss > _EXACT)

    nothing = StateFit(guess, jnp.asarray(np.inf))
    return jax.lax.while_loop(is_unfinished, search_again, (jnp.asarray(0), nothing))[1]
