"""The simulator in plain JAX. It defines what the faster loops in `native/` compute, and replaces
them where they cannot run.

The superstate ψ has an amplitude for each Pauli word. The word's index has two bits for each spin,
with 00, 01, 10, 11 for I, X, Y, Z. Each row of a `Program` is an orthogonal gate O on ψ, with
∂O/∂θ = w G O for its weight w and a real, antisymmetric generator G. There are four kinds:

- A *coupling* is a rotation exp(α G) on one spin or several, by the angle α = offset + w θ. Its G
  acts as (Gψ)[b] = s_b ψ[b XOR bits], where s_b is 0 or ±1.
- A *site* gate is a rotation whose G is a 4 × 4 matrix on one spin.
- A *damping* gate is the orthogonal 4 × 4 matrix that takes one spin's initial superstate v to
  exp(θ_m S_m) ⋯ exp(θ_1 S_1) v, scaled to norm 1. Each S_k is a symmetric matrix from that spin's
  dissipator. `Program.gates` lists this gate once for each θ_k.
- A *flip* is a controlled X, and has no parameter.

Couplings and site gates have G³ = −G, so Rodrigues's formula gives
exp(α G) = 1 + sin α G + (1 − cos α) G².
"""

import jax
import jax.numpy as jnp

from pennylane_lindblad.utils.arrays import Array
from pennylane_lindblad.variational.estimator import Geometry
from pennylane_lindblad.variational.simulator import tables
from pennylane_lindblad.variational.simulator.tables import Gates, MaskTable, Program


def _on_site(matrix: Array, shift: Array, columns: Array) -> Array:
    """Apply a 4 × 4 matrix to one spin, whose bits in an index are `shift` and `shift + 1`."""
    index = jnp.arange(len(columns))
    paulis = (index >> shift) & 3  # 0 to 3, for I, X, Y or Z on this spin.
    others = index & ~(3 << shift)
    return sum(matrix[paulis, k, None] * columns[others | (k << shift)] for k in range(4))


class _Gate:
    """The gate with this number, which may be traced. `Program` describes its fields."""

    def __init__(self, program: Program, gates: Gates, number: Array) -> None:
        self._signs = program.signs
        self._matrices = gates.matrices
        row = program.gates[number]
        # `_entry` picks the generator from `_signs` or `_matrices`.
        self._kind, self.param, self.column, self._bits, self._entry, start, _ = row
        self._is_first = number == start
        self.weight = program.weights[number]
        self._angle = program.offsets[number] + self.weight * gates.params[self.param]

    def generator(self, columns: Array) -> Array:
        """G times each column."""

        def coupling() -> Array:
            partners = jnp.arange(len(columns)) ^ self._bits
            return self._signs[self._entry, :, None] * columns[partners]

        def on_site() -> Array:
            return _on_site(self._matrices[self._entry], self._bits, columns)

        return jax.lax.cond(self._kind == tables.COUPLING, coupling, on_site)

    def apply(self, columns: Array, is_inverse: bool = False) -> Array:
        """O, or its inverse Oᵀ, times each column."""

        def rotation() -> Array:
            angle = -self._angle if is_inverse else self._angle
            turned = self.generator(columns)
            return columns + jnp.sin(angle) * turned + (1 - jnp.cos(angle)) * self.generator(turned)

        def damping() -> Array:
            # The program lists this gate once per parameter. The first row applies it, and the
            # others only add their tangent. In `matrices`, the gate precedes its generators.
            matrix = jnp.where(self._is_first, self._matrices[self._entry - 1], jnp.eye(4))
            return _on_site(matrix.T if is_inverse else matrix, self._bits, columns)

        def flip() -> Array:
            index = jnp.arange(len(columns))
            controls = self._entry  # A flip has no generator, and keeps its control bits here.
            return columns[jnp.where(index & controls == controls, index ^ self._bits, index)]

        branch = (self._kind == tables.DAMPING) + 2 * (self._kind == tables.FLIP)
        return jax.lax.switch(branch, [rotation, damping, flip])


def _num_gates(program: Program) -> Array:
    return jnp.count_nonzero(program.gates[:, tables.KIND] != tables.END)


@jax.jit
def state(program: Program, gates: Gates, initial: Array) -> Array:
    """ψ at the end of the circuit."""

    def step(number: Array, column: Array) -> Array:
        return _Gate(program, gates, number).apply(column)

    return jax.lax.fori_loop(0, _num_gates(program), step, initial[:, None])[:, 0]


@jax.jit
def tangents(program: Program, gates: Gates, initial: Array) -> Array:
    """ψ in column 0, and the tangents ∂ψ/∂θ_k in the columns `program.places`.

    By the product rule, a gate multiplies all columns by O, and then adds w G ψ to the tangent of
    its own parameter. The columns come in groups, the *lanes*, each of which starts with ψ.
    """
    lanes, tangents_per_lane = program.places.shape
    block = jnp.zeros((len(initial), lanes * (tangents_per_lane + 1)))
    block = block.at[:, :: tangents_per_lane + 1].set(initial[:, None])

    def step(number: Array, block: Array) -> Array:
        gate = _Gate(program, gates, number)
        block = gate.apply(block)
        # A fixed gate has the weight zero.
        return block.at[:, gate.column].add(gate.weight * gate.generator(block[:, :1])[:, 0])

    return jax.lax.fori_loop(0, _num_gates(program), step, block)


@jax.jit
def vjp(program: Program, gates: Gates, final: Array, vector: Array) -> Array:
    """v · ∂ψ/∂θ_k for each k, by a backward pass from the `final` state.

    The gates are undone on both ψ and the `vector` v. Each adds w v · G ψ for its own parameter.
    """
    count = _num_gates(program)

    def step(done: Array, carried: tuple[Array, Array]) -> tuple[Array, Array]:
        pair, product = carried
        gate = _Gate(program, gates, count - 1 - done)
        slope = gate.weight * pair[:, 1] @ gate.generator(pair[:, :1])[:, 0]
        return gate.apply(pair, is_inverse=True), product.at[gate.param].add(slope)

    start = jnp.stack([final, vector], axis=1), jnp.zeros_like(gates.params)
    return jax.lax.fori_loop(0, count, step, start)[1]


@jax.jit
def apply_liouvillian(table: MaskTable, weights: Array, vector: Array) -> Array:
    """(𝓛ψ)[b] = Σ_k weights[k] · diagonals[k, b] · ψ[b XOR masks[k]].

    `weights` holds each row's coefficient at this time. A complex ψ is stored as [Re ψ, Im ψ].
    """
    size = table.diagonals.shape[1]
    partners = jnp.arange(size) ^ jnp.maximum(table.masks, 0)[:, None]
    parts = vector.reshape(-1, size)[:, partners]
    return jnp.einsum("k,kb,pkb->pb", weights, table.diagonals, parts).ravel()


def geometry(program: Program, block: Array, flow: Array, active: Array) -> Geometry:
    """A = TᵀT, C = Tᵀb, ⟨𝓛⟩ and |b|², from the `block` that `tangents` gives and `flow` = 𝓛ψ.

    The columns of T are the tangents of the `active` parameters, and b = (𝓛 − ⟨𝓛⟩)ψ.
    """
    state = block[:, 0]
    tangents = jnp.where(active, block[:, program.places.ravel()], 0.0)
    mean = flow @ state
    velocity = flow - mean * state
    return Geometry(tangents.T @ tangents, velocity @ tangents, mean, velocity @ velocity)
