"""Finding the loops that made a circuit, so that JAX compiles the body of each only once.

A loop is a run of equal *rounds* of operations, with an evolution among them. The rounds may differ
in their parameters.
"""

import itertools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pennylane as qp
from pennylane.operation import Operator
from pennylane.ops import Conditional, MidMeasure
from pennylane.tape import QuantumScript as Tape

from pennylane_lindblad.devices import feedback
from pennylane_lindblad.evolution.operation import Evolution
from pennylane_lindblad.utils.arrays import Array, is_traced

_FEWEST_ROUNDS = 3

_MOST_EVOLUTIONS = 4
"""In one round."""


class Loop(NamedTuple):
    """It begins with the operation at `first`, and has `rounds` of `length` operations each."""

    first: int
    length: int
    rounds: int

    @property
    def stop(self) -> int:
        return self.first + self.length * self.rounds


def _form(op: Operator, place: int, place_of: dict[Hashable, int]) -> object:
    """Equal for operations that differ at most in their parameters, and in when they come."""
    if isinstance(op, MidMeasure):
        return op.wires, op.reset, op.postselect
    if isinstance(op, Conditional):
        value = op.meas_val
        ages = [place - place_of[measurement.meas_uid] for measurement in value.measurements]
        cases = itertools.product((0, 1), repeat=len(ages))
        true = {
            frozenset(zip(ages, bits, strict=True)) for bits in cases if value.processing_fn(*bits)
        }
        return true, _form(op.base, place, place_of)
    shapes = [np.shape(x) for x in op.data]
    if not isinstance(op, Evolution):
        return jax.tree.structure(op), shapes
    schedule = op.schedule
    # Steps that were chosen for known values serve only those.
    options = schedule if schedule.has_values else (schedule.tol, schedule.given_steps)
    return op.wires, schedule.stored.key(), options, shapes


def _is_fit(op: Operator) -> bool:
    """Whether it can be in a loop. A curve changes the shape of the state."""
    if isinstance(op, Conditional):
        return len(op.meas_val.measurements) <= 8 and _is_fit(op.base)
    if isinstance(op, Evolution):
        return not op.schedule.stored.is_curve
    return not isinstance(op, qp.Snapshot | qp.operation.StatePrepBase)


def find_loops(tape: Tape) -> Iterator[Loop]:
    """In order. No outcome of a measurement is read in another round, or after the loop."""
    operations = tape.operations
    evolutions = [k for k, op in enumerate(operations) if isinstance(op, Evolution)]
    if len(evolutions) < _FEWEST_ROUNDS:
        return
    place_of = {op.meas_uid: k for k, op in enumerate(operations) if isinstance(op, MidMeasure)}
    forms = [_form(op, k, place_of) if _is_fit(op) else k for k, op in enumerate(operations)]
    # Entry k says whether an outcome from before operation k is read by it, or later.
    is_waiting = np.zeros(len(tape) + 1, bool)
    for uid, last in feedback.last_readers(tape).items():
        is_waiting[place_of[uid] + 1 : last + 1] = True

    done = 0
    for number, anchor in enumerate(evolutions):
        if anchor < done:
            continue
        for later in evolutions[number + 1 : number + 1 + _MOST_EVOLUTIONS]:
            length = later - anchor
            first = stop = anchor
            while first > done and forms[first - 1] == forms[first - 1 + length]:
                first -= 1
            while stop + length < len(forms) and forms[stop] == forms[stop + length]:
                stop += 1
            first += int(np.argmin(is_waiting[first : first + length]))
            borders = range(first, stop + length + 1, length)
            rounds = len(list(itertools.takewhile(lambda k: not is_waiting[k], borders))) - 1
            if rounds >= _FEWEST_ROUNDS:
                loop = Loop(first, length, rounds)
                done = loop.stop
                yield loop
                break


def _with_data(op: Operator, data: Sequence[Array]) -> Operator:
    if isinstance(op, Conditional):
        return Conditional(op.meas_val, _with_data(op.base, data))
    return qp.ops.functions.bind_new_parameters(op, data)


def _is_same(x: Array, y: Array) -> bool:
    return x is y if is_traced(x, y) else np.array_equal(x, y)


def scanned(
    run: Callable[[Array, Tape], Array], state: Array, operations: Sequence[Operator], loop: Loop
) -> Array:
    """The state after a loop, where `run` gives that after one round."""
    rounds = [operations[k : k + loop.length] for k in range(loop.first, loop.stop, loop.length)]
    # A parameter that is the same in all rounds stays as it is, and so keeps its precision.
    varying = {}
    for place, alike in enumerate(zip(*rounds, strict=True)):
        for k, values in enumerate(zip(*(op.data for op in alike), strict=True)):
            if not all(_is_same(values[0], value) for value in values):
                varying[place, k] = jnp.stack(values)

    def one_round(state: Array, values: dict[tuple[int, int], Array]) -> tuple[Array, None]:
        body = list(rounds[0])
        for place in {place for place, _ in values}:
            data = [values.get((place, k), x) for k, x in enumerate(body[place].data)]
            body[place] = _with_data(body[place], data)
        return run(state, Tape(body)), None

    size = max(Tape(rounds[0]).batch_size or 1, state.shape[-1])
    state = jnp.broadcast_to(jnp.asarray(state, float), (*state.shape[:-1], size))
    return jax.lax.scan(one_round, state, varying, length=loop.rounds)[0]
