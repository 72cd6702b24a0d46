"""An evolution's Trotter steps on the Pauli coefficients, in one loop that JAX compiles once."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pennylane_lindblad.channels.circuits.blocks import ANCILLA
from pennylane_lindblad.channels.circuits.dense_pass import DensePass
from pennylane_lindblad.channels.circuits.transfer import Step, on_own_sites, steps_of
from pennylane_lindblad.channels.model.exponents import all_products
from pennylane_lindblad.channels.model.step_matrices import step_matrices, windows_of
from pennylane_lindblad.channels.model.variable_terms import VariableTerms
from pennylane_lindblad.channels.operation.decomposition import plain_blocks
from pennylane_lindblad.channels.operation.integrals import traced_numbers
from pennylane_lindblad.channels.operation.schedule import Schedule
from pennylane_lindblad.utils import limits
from pennylane_lindblad.utils.arrays import Array, is_traced, namespace, padded_size
from pennylane_lindblad.utils.precision import call_in_double

_KEPT_ENTRIES = 2**25
"""A gradient keeps the state before each gate if they all have fewer entries than this. If not, it
keeps that before each step, and computes the others again."""


def _dense_pass(steps: Sequence[Step], sites: Sequence[int], num_wires: int) -> DensePass:
    """For steps on a model's spins, which are these sites of the state."""
    place = dict(enumerate(sites)) | {ANCILLA: ANCILLA}
    moved = [step._replace(sites=tuple(place[site] for site in step.sites)) for step in steps]
    return DensePass(range(num_wires), moved)


def _windows(schedule: Schedule, integrals: Array) -> tuple[Array, np.ndarray]:
    """The distinct windows, and for each step in turn, which of them it has."""
    count = len(integrals) // 2
    # A number of steps that follows `tol` changes during training. Steps in which no time passes
    # fill it up to one of a few sizes, so that few programs get compiled.
    size = count
    if schedule.given_steps is None:
        size = min(padded_size(count, 2), padded_size(count, 3))
    # Step 0 is the first half of the outermost group. In a constant model, only it and the last
    # step differ from the others.
    steps = np.arange(size + 1)
    distinct = np.array([0, 1, count, count + 1]) if schedule.terms.is_constant else steps
    padded = namespace(integrals).pad(integrals, ((0, 2 * (size + 1 - count)), (0, 0)))
    return windows_of(padded, distinct), np.searchsorted(distinct, steps, "right") - 1


def _windows_of_curve(schedule: Schedule, integrals: Array) -> tuple[Array, np.ndarray, np.ndarray]:
    """As `_windows`, and the steps after which the state is that at a time of the curve.

    A step reaches half way into the next. So each time is followed by a step of no length.
    """
    stops = np.cumsum([len(grid.times) - 1 for grid in schedule.grids])
    sources = np.insert(np.arange(len(integrals)), np.repeat(2 * stops[:-1], 2), len(integrals))
    padded = namespace(integrals).pad(integrals, ((0, 1), (0, 0)))[sources]
    steps = np.arange(len(sources) // 2 + 1)
    return windows_of(padded, steps), steps, stops + np.arange(len(stops))


def numbers_and_windows(schedule: Schedule, values: Sequence[Array]) -> list[Array]:
    """The numbers of the terms, and then what `_windows` or `_windows_of_curve` gives."""
    numbers, integrals = traced_numbers(schedule, values)
    return [
        numbers,
        *(_windows_of_curve if schedule.is_curve else _windows)(schedule, integrals),
    ]


def _run(terms: VariableTerms, sites: tuple[int, ...], leaves: Sequence[Array]) -> Array:
    """`leaves` are the state, the numbers of the terms, and the arrays of the windows."""
    state, numbers, windows, rows, *curve = leaves
    # The known numbers are arguments too, since one compiled program serves all equal `terms`.
    products = all_products(terms.blank)
    gates, all_matrices = step_matrices(terms.splitting_of_places, windows, products, numbers)
    dense_pass = _dense_pass(gates, sites, state.ndim - 1)

    def step(vector: Array, matrices: Array) -> tuple[Array, Array | None]:
        vector = dense_pass.forward(vector, map(on_own_sites, matrices, gates))
        return vector, vector if curve else None

    vector = state.ravel()
    if is_traced(leaves):
        is_large = len(rows) * len(gates) * dense_pass.size * state.shape[-1] > _KEPT_ENTRIES
        body: Any = jax.checkpoint(step) if is_large else step
        vector, history = jax.lax.scan(body, vector, jnp.asarray(all_matrices)[rows])
    else:
        history = []
        for row in rows:
            vector, kept = step(vector, all_matrices[row])
            history.append(kept)
    if not curve:
        return vector.reshape(state.shape)
    xp = namespace(vector)
    later = xp.asarray(history)[curve[0]].T.reshape(*state.shape[:-1], -1)
    return xp.concatenate([state, later], axis=-1)


_run_compiled = jax.jit(_run, static_argnums=(0, 1))


def evolved(schedule: Schedule, sites: tuple[int, ...], state: Array, values: Array) -> Array:
    """The state after the steps. Where nothing is traced, NumPy spares the compilation."""
    if schedule.is_fitted or not (is_traced(state) or schedule.is_traced):
        steps, matrices = steps_of(plain_blocks(schedule))
        dense_pass = _dense_pass(steps, sites, state.ndim - 1)
        return dense_pass.forward(state.ravel(), matrices).reshape(state.shape)
    leaves = [state, *numbers_and_windows(schedule, values)]
    if schedule.is_curve:
        what, advice = "The steps of the curve take {} bytes", "Split it into shorter ones."
        limits.check_limit(8 * state.size * len(leaves[3]), limits.ARRAY_BYTES, what, advice)
    if not schedule.terms.splitting.order:
        return state
    if not is_traced(leaves):
        return _run(schedule.terms, sites, leaves)
    if jax.config.read("jax_enable_x64"):
        return _run_compiled(schedule.terms, sites, leaves)
    return call_in_double(_run, (schedule.terms, sites), leaves)
