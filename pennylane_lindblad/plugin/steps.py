"""An evolution's Trotter steps on the Pauli coefficients, in one loop that JAX compiles once."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pennylane_lindblad.channels.circuits.blocks import ANCILLA, Block
from pennylane_lindblad.channels.circuits.dense_pass import DensePass
from pennylane_lindblad.channels.circuits.rewriting import merge_rotations
from pennylane_lindblad.channels.circuits.tensors import NOISELESS
from pennylane_lindblad.channels.circuits.transfer import (
    ABSENT,
    Step,
    fuse,
    numbered,
    on_own_sites,
    stacked_kron,
    steps_of,
)
from pennylane_lindblad.channels.model.traced_splitting import Structure, TracedSplitting
from pennylane_lindblad.channels.operation.decomposition import plain_blocks
from pennylane_lindblad.channels.operation.integrals import traced_numbers
from pennylane_lindblad.channels.operation.schedule import Schedule
from pennylane_lindblad.utils.arrays import Array, is_traced
from pennylane_lindblad.utils.precision import call_in_double

_KEPT_ENTRIES = 2**25
"""A gradient keeps the state before each gate if they all have fewer entries than this. If not, it
keeps that before each step, and computes the others again."""


def _block_matrices(blocks: Sequence[Block], size: int) -> Array:
    """The transfer matrix of each block, and then the identity for the index `ABSENT`."""
    if not blocks:
        return jnp.eye(size)[None]
    padded = [block.padded_angles for block in blocks]
    traced = {id(angle): angle for row in padded for angle in row if is_traced(angle)}
    angles = np.array([[0.0 if id(angle) in traced else angle for angle in row] for row in padded])
    if traced:
        numbers = {key: k for k, key in enumerate(traced, 1)}
        index = np.array([[numbers.get(id(angle), 0) for angle in row] for row in padded])
        angles = angles + jnp.stack([0.0, *traced.values()])[index]
    # A block's matrix is linear in each angle's (1, cos, sin).
    a, b, c = jnp.stack([jnp.ones_like(angles), jnp.cos(angles), jnp.sin(angles)]).T
    features = jnp.einsum("ni,nj,nk->nijk", a, b, c).reshape(len(blocks), -1)
    kinds = np.array([block.kind for block in blocks])
    tensors = dict(zip(kinds, NOISELESS.of(blocks), strict=True))
    by_kind = jnp.hstack([features * (kinds == kind)[:, None] for kind in tensors])
    matrices = (by_kind @ np.vstack(list(tensors.values()))).reshape(-1, size, size)
    return jnp.concatenate([matrices, jnp.eye(size)[None]])


def _fused(blocks: list[Block]) -> tuple[list[Step], Array]:
    """The steps of `fuse` and their matrices. A step on one site joins the bond before it."""
    blocks = merge_rotations(blocks)
    steps, bonds, runs = fuse(blocks)
    kept: list[int] = []
    later_runs = np.full((len(steps), 2), ABSENT)
    open_places: dict[int, tuple[int, int]] = {}
    for k, step in enumerate(steps):
        if len(step.sites) == 1 and step.sites[0] in open_places:
            later_runs[open_places.pop(step.sites[0])] = 2 * k
            continue
        kept.append(k)
        open_places |= {site: (k, place) for place, site in enumerate(step.sites)}

    one_site = _block_matrices([blocks[k] for run in runs for k in run], 4)
    lengths = np.array([*map(len, runs), 0])
    is_in_run = np.arange(lengths.max(initial=1)) < lengths[:, None]
    members = numbered(is_in_run)
    products = functools.reduce(lambda so_far, own: own @ so_far, jnp.unstack(one_site[members.T]))

    two_site = _block_matrices([blocks[k] for k in bonds if k != ABSENT], 16)
    has_bond = np.array(bonds) != ABSENT
    middles = two_site[numbered(has_bond)[kept]]
    first_runs = 2 * np.array(kept, int)
    before = stacked_kron(products[first_runs], products[first_runs + 1])
    after = stacked_kron(products[later_runs[kept, 0]], products[later_runs[kept, 1]])
    return [steps[k] for k in kept], after @ middles @ before


def _dense_pass(steps: Sequence[Step], sites: Sequence[int], num_wires: int) -> DensePass:
    """For steps on a model's spins, which are these sites of the state."""
    place = dict(enumerate(sites)) | {ANCILLA: ANCILLA}
    moved = [step._replace(sites=tuple(place[site] for site in step.sites)) for step in steps]
    return DensePass(range(num_wires), moved)


def _run(
    structure: Structure, sites: tuple[int, ...], is_constant: bool, leaves: Sequence[Array]
) -> Array:
    state, scalars, integrals = leaves
    count = len(integrals) // 2
    found = []

    def matrices_of(window: Array) -> Array:
        steps, matrices = _fused(TracedSplitting(structure, scalars, window).step(0))
        found.append(_dense_pass(steps, sites, state.ndim - 1))
        return matrices

    # The first half of the outermost group is the end of a step in which no time passes.
    integrals = jnp.pad(integrals, ((2, 0), (0, 0)))
    numbers = np.arange(count + 1)
    # In a constant model, only the first and the last step differ from the others.
    distinct = np.array([0, 1, count]) if is_constant else numbers
    rows = np.searchsorted(distinct[1:], numbers, "right") if is_constant else numbers
    all_matrices = jax.vmap(matrices_of)(integrals[2 * distinct[:, None] + np.arange(3)])
    (dense_pass,) = found

    def step(vector: Array, matrices: Array) -> tuple[Array, None]:
        own = map(on_own_sites, jnp.unstack(matrices), dense_pass.steps)
        return dense_pass.forward(vector, own), None

    is_large = count * len(dense_pass.steps) * dense_pass.size * state.shape[-1] > _KEPT_ENTRIES
    body: Any = jax.checkpoint(step) if is_large else step
    return jax.lax.scan(body, state.ravel(), all_matrices[rows])[0].reshape(state.shape)


_run_compiled = jax.jit(_run, static_argnums=(0, 1, 2))


def evolved(schedule: Schedule, sites: tuple[int, ...], state: Array, values: Array) -> Array:
    """The state after the steps. Where nothing is traced, NumPy spares the compilation."""
    if not is_traced(state) and not schedule.is_traced:
        steps, matrices = steps_of(plain_blocks(schedule))
        dense_pass = _dense_pass(steps, sites, state.ndim - 1)
        return dense_pass.forward(state.ravel(), matrices).reshape(state.shape)
    terms, integrals = traced_numbers(schedule, values)
    if not terms.structure.parts:
        return state
    static = terms.structure, sites, not terms.drives
    leaves = [state, terms.scalars, integrals]
    if jax.config.read("jax_enable_x64"):
        return _run_compiled(*static, leaves)
    return call_in_double(_run, static, leaves)
