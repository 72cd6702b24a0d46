"""The simulator's inner loops, in real arithmetic.

A block has one row for each amplitude. Its first column is the state and the others are tangents,
so a gate mixes whole rows, which are contiguous in memory.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pennylane_lindblad.arrays import Array
from pennylane_lindblad.estimators.tables import SLOTS, MaskTable, Program

_ROWS = np.arange(4)
_PARTNERS = _ROWS[:, None] ^ _ROWS


class Gates(NamedTuple):
    """The gates of a program at given parameters.

    Attributes:
        sites: The 4 × 4 matrix of each site gate.
        slopes: Its derivative by each slot's parameter, of shape (slots, site gates, 4, 4).
        slope_params: Those parameters.
        cos: Cosine of each coupling's angle.
        sin: Its sine.
    """

    sites: Array
    slopes: Array
    slope_params: Array
    cos: Array
    sin: Array


def _take(array: Array, index: Array) -> Array:
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _matmul(left: Array, right: Array) -> Array:
    """Products of many 4 × 4 matrices, as one fused loop."""
    return sum(left[..., :, k, None] * right[..., None, k, :] for k in range(4))


def bind(program: Program, params: Array, anchors: Array) -> Gates:
    """Fuse the rotations of each site gate, and work out all angles."""
    halves, weights = program.site_halves, program.site_weights[..., None, None]
    angles = 2 * weights * _take(params, program.site_params)[..., None, None]
    turns = jnp.eye(4) + jnp.sin(angles) * halves + (1 - jnp.cos(angles)) * _matmul(halves, halves)

    def extend(product: Array, turn: Array) -> tuple[Array, Array]:
        return _matmul(product, turn), product

    identity = jnp.broadcast_to(jnp.eye(4), turns.shape[1:])
    sites, later = lax.scan(extend, identity, turns, reverse=True)
    generators = _matmul(_matmul(later, 2 * weights * halves), later.swapaxes(-1, -2))
    slopes, slope_params = _matmul(generators, sites), program.site_params
    if depth := len(program.damping.params):
        first, first_slopes = program.damping.rotations(params, anchors)

        def join(head: Array, tail: Array) -> Array:
            padding = [(0, 0)] * (head.ndim - 1)
            head = jnp.pad(head, [(0, max(0, SLOTS - depth)), *padding])
            tail = jnp.pad(tail, [(0, max(0, depth - SLOTS)), *padding])
            return jnp.concatenate([head, tail], axis=1)

        sites = jnp.concatenate([first, sites])
        slopes, slope_params = (
            join(first_slopes, slopes),
            join(program.damping.params, slope_params),
        )
    angles = 2 * program.weights * _take(params, program.params)
    return Gates(sites, slopes, slope_params, jnp.cos(angles), jnp.sin(angles))


def _by_partner(matrices: Array) -> Array:
    """Re-index [..., row, column] as [..., row XOR column, row]."""
    return matrices[..., _ROWS, _PARTNERS]


def _sweep(
    program: Program, gates: Gates, block: Array, start: Array, stop: Array, columns: Array = None
) -> Array:
    """Apply gates `start` to `stop`. With `columns`, each also feeds its parameter's tangent."""
    rows = jnp.arange(len(block), dtype=jnp.int32)
    mixes = _by_partner(gates.sites)
    if columns is not None:
        chosen = (gates.slope_params[..., None] == columns)[:, :, None, None, :]
        feeds = sum(_by_partner(gates.slopes)[k, ..., None] * chosen[k] for k in range(len(chosen)))

    def site(row: Array, block: Array) -> Array:
        shift = _take(program.shifts, row)
        letter = (rows >> shift) & 3
        total = 0
        for flip in range(4):
            partner = _take(block, rows ^ (flip << shift)) if flip else block
            total += _take(_take(mixes, row)[flip], letter)[:, None] * partner
            if columns is not None:
                total += _take(_take(feeds, row)[flip], letter) * partner[:, :1]
        return total

    def coupling(row: Array, block: Array) -> Array:
        signs = _take(program.signs, row).astype(block.dtype)[:, None]
        partner = _take(block, rows ^ _take(program.masks, row))
        stay, move = 1 + (_take(gates.cos, row) - 1) * signs**2, _take(gates.sin, row) * signs
        total = stay * block + move * partner
        if columns is not None:
            feed = 2 * _take(program.weights, row) * (columns == _take(program.params, row))
            total += signs * (stay * partner[:, :1] - move * block[:, :1]) * feed
        return total

    def gate(index: Array, block: Array) -> Array:
        kind, row = _take(program.gates, index)
        return lax.cond(kind == 1, site, coupling, row, block)

    return lax.fori_loop(start, stop, gate, block)


def state(program: Program, gates: Gates, initial: Array) -> Array:
    """The superstate at the end of the circuit."""
    return _sweep(program, gates, initial[:, None], jnp.int32(0), program.count)[:, 0]


def tangents(program: Program, gates: Gates, initial: Array) -> Array:
    """The state in column 0, and ∂ψ/∂θ_k in column `program.places[k]`.

    Tangents go through the circuit in chunks, each from the first gate that moves it.
    """
    chunks, width = program.columns.shape

    def run(chunk: Array, vector: Array, start: Array) -> Array:
        block = jnp.pad(vector, ((0, 0), (0, width - 1)))
        return _sweep(program, gates, block, start, program.count, program.columns[chunk])

    if chunks == 1:
        return run(0, initial[:, None], jnp.int32(0))

    def step(chunk: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        result, vector, done = carry
        start = program.firsts[chunk]
        vector = _sweep(program, gates, vector, done, start)
        block = run(chunk, vector, start)
        return lax.dynamic_update_slice_in_dim(result, block, chunk * width, 1), vector, start

    carry = jnp.zeros((len(initial), chunks * width)), initial[:, None], jnp.int32(0)
    return lax.fori_loop(jnp.int32(0), program.chunks, step, carry)[0]


def pull_back(program: Program, gates: Gates, final: Array, vector: Array) -> Array:
    """Tᵀ · `vector`, from one backward pass that starts at the circuit's `final` state."""
    rows = jnp.arange(len(final), dtype=jnp.int32)
    inverse = gates._replace(sites=gates.sites.swapaxes(-1, -2), sin=-gates.sin)

    def site(row: Array, before: Array, after: Array) -> Array:
        shift = program.shifts[row]
        letters = ((rows >> shift) & 3)[:, None] == _ROWS
        partners = _take(before[:, 0], rows ^ (_ROWS.astype(np.int32)[:, None] << shift))
        return (partners * after[:, 1]) @ letters.astype(final.dtype)

    def coupling(row: Array, before: Array, after: Array) -> Array:
        moved = program.signs[row] * _take(after[:, 0], rows ^ program.masks[row])
        return jnp.full((4, 4), 2 * program.weights[row] * (moved @ after[:, 1]))

    def gate(step: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        after, moments = carry
        index = program.count - 1 - step
        kind, row = program.gates[index]
        before = _sweep(program, inverse, after, index, index + 1)
        return before, moments.at[index].set(
            lax.cond(kind == 1, site, coupling, row, before, after)
        )

    carry = jnp.stack([final, vector], axis=1), jnp.zeros((len(program.gates), 4, 4))
    moments = lax.fori_loop(jnp.int32(0), program.count, gate, carry)[1]
    kind, row = program.gates.T
    on_sites = (_by_partner(gates.slopes)[:, row] * moments).sum(axis=(2, 3)) * kind
    total = jax.ops.segment_sum(
        moments[:, 0, 0] * (1 - kind), program.params[row], len(program.places)
    )
    return total.at[gates.slope_params[:, row]].add(on_sites)


def apply_liouvillian(table: MaskTable, weights: Array, vector: Array) -> Array:
    """𝓛 · `vector`, where `weights` holds the amplitude of each row's channel."""
    rows = jnp.arange(len(vector), dtype=jnp.int32)
    if table.diagonals.size <= 4096:
        return weights @ (table.diagonals * _take(vector, rows ^ table.masks[:, None]))

    def add(k: Array, total: Array) -> Array:
        return total + weights[k] * table.diagonals[k] * _take(vector, rows ^ table.masks[k])

    return lax.fori_loop(jnp.int32(0), table.count, add, jnp.zeros_like(vector))
