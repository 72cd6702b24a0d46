"""The blocks of `factors` for traced coefficients. Their kinds depend on the words alone.

A channel is smooth in its coefficients, but its angles need not be. They go as the root of a rate,
and the axes of a bond or a jump are undefined where two of its strengths are equal. Such points are
moved a little, to one `side` or the other in turn, so that this does not add up over steps. The
large derivative of the angles there meets a small one of the channel, and their product is right.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from pennylane_lindblad.channels.circuits import conversion
from pennylane_lindblad.channels.circuits.blocks import Block
from pennylane_lindblad.channels.model import factors
from pennylane_lindblad.utils.arrays import Array


def _generic() -> np.ndarray:
    """Numbers with no symmetry among them, along which a singular point is left."""
    return np.array([[0.9, -0.5, 0.3], [0.2, 0.6, -1.0], [-0.7, 0.4, 0.1]])


def _least_gap(array: Array) -> float:
    """How far a singular point is moved. Values err by as much, and derivatives by eps / that."""
    return float(jnp.finfo(array.dtype).eps) ** 0.5 / 10


def above_zero(weight: Array) -> Array:
    """An integrated rate whose root can be differentiated. It keeps its own derivative."""
    return weight + jax.lax.stop_gradient(jnp.maximum(jnp.finfo(weight.dtype).eps - weight, 0))


def _rotation(matrix: Array, site: int) -> list[Block]:
    """The Tait–Bryan angles of a 3 × 3 matrix. Near gimbal lock, a quarter turn comes first."""
    is_near_lock = jnp.abs(matrix[2, 0]) > 0.7
    quarter_turn = conversion.rotation_of(Block("XYZ", (site,), (0.0, np.pi / 2, 0.0)))
    rest = jnp.where(is_near_lock, matrix @ quarter_turn.T, matrix)
    first = jnp.arctan2(rest[2, 1], rest[2, 2])
    middle = jnp.arcsin(-rest[2, 0])
    last = jnp.arctan2(rest[1, 0], rest[0, 0])
    turn = Block("XYZ", (site,), (0.0, is_near_lock * np.pi / 2, 0.0))
    return [turn, Block("XYZ", (site,), (first, middle, last))]


def _undone(rotations: Sequence[Block]) -> list[Block]:
    return [
        Block(kind[::-1], sites, tuple(-angle for angle in reversed(angles)))
        for kind, sites, angles in reversed(rotations)
    ]


def field(letters: np.ndarray, coeffs: Array, site: int) -> list[Block]:
    """exp(−i Σ c σ), for the σ with these codes."""
    if len(letters) == 1:
        angles = tuple(2 * coeffs[0] if code == letters[0] else 0.0 for code in (1, 2, 3))
        return [Block("XYZ", (site,), angles)]
    h = coeffs @ np.eye(3)[letters - 1]
    norm = jnp.sqrt(h @ h + 1e-30)
    # The quaternion (w, v) is the rotation 1 + 2 w [v]× + 2 [v]×².
    cross = jnp.cross(np.eye(3), h * jnp.sin(norm) / norm)
    return _rotation(np.eye(3) + 2 * jnp.cos(norm) * cross + 2 * cross @ cross, site)


def _strongest_axes(couplings: Array, rank: int) -> list[tuple[Array, Array]]:
    """For each spin, the first two singular vectors of a matrix of at most this rank."""
    if rank > 1:
        left, _, right = jnp.linalg.svd(couplings, full_matrices=False)
        return [(rows[0], rows[1]) for rows in (left.T, right)]
    # Two singular values are zero, where the derivative of an SVD is NaN. But J is u vᵀ, so J v and
    # uᵀ J have the directions of u and v to first order, and any axis across those will do.
    left, _, right = jnp.linalg.svd(jax.lax.stop_gradient(couplings))
    axes = []
    for along, across in (couplings @ right[0], left[:, 1]), (left[:, 0] @ couplings, right[1]):
        along /= jnp.sqrt(along @ along)
        axes.append((along, across - (across @ along) * along))
    return axes


def bond(letters: np.ndarray, coeffs: Array, sites: tuple[int, ...], side: int) -> list[Block]:
    """exp(−i Σ c σ ⊗ σ′), for the pairs of codes in the rows of `letters`."""
    first, second = np.eye(3)[letters.T - 1]
    words = first[:, :, None] * second[:, None, :]
    ranks = [np.count_nonzero(axes.any(axis=0)) for axes in (first, second)]
    if min(ranks) == len(letters):
        # The words commute, so their axes are the same for any strengths.
        example = np.tensordot(np.arange(1.0, len(words) + 1), words, 1)
        frames: list[Array] = factors.bond_frames(example)
        weights = 2 * np.einsum("ab,wbc,ac->aw", frames[0], words, frames[1]).round()
        x, y, z = (row @ coeffs if row.any() else 0.0 for row in weights)
        before = list(map(conversion.rotation_block, frames, sites))
    else:
        couplings = jnp.tensordot(coeffs, words, 1)
        gap = _least_gap(couplings)
        strengths = jnp.linalg.svd(jax.lax.stop_gradient(couplings), compute_uv=False)
        is_singular = jnp.any(-jnp.diff(strengths)[: min(ranks)] < gap / 10)
        allowed = np.outer(first.any(axis=0), second.any(axis=0))
        couplings += side * is_singular * gap * _generic() * allowed
        # The weakest axis becomes y, and the strongest z.
        frames = [
            jnp.stack([weaker, jnp.cross(strongest, weaker), strongest])
            for strongest, weaker in _strongest_axes(couplings, int(min(ranks)))
        ]
        x, y, z = 2 * (frames[0] @ couplings @ frames[1].T).diagonal()
        before = [*_rotation(frames[0], sites[0]), *_rotation(frames[1], sites[1])]
    middle = Block("bond3", sites, (x, y, z)) if min(ranks) == 3 else Block("bond2", sites, (x, z))
    return [*before, middle, *_undone(before)]


def _damping_angle(square: Array) -> Array:
    """arccos exp(−2 `square`), with no loss of digits near zero."""
    return jnp.arctan2(jnp.sqrt(-jnp.expm1(-4 * square)), jnp.exp(-2 * square))


def scaled_site_jump(coeffs: np.ndarray, weight: Array, site: int) -> list[Block]:
    """The jump of `factors.site_jump` for the time `weight`. Its axes are known."""
    shift = factors.field_of_jump(coeffs) / 2
    letters = 1 + np.flatnonzero(shift)
    half_field = field(letters, weight * shift[letters - 1], site) if shift.any() else []
    p, q = factors.jump_axes(coeffs[1:])
    v = _damping_angle(weight * (p @ p))
    # For decay, u is the very same object as v. That is how AmplitudeDamping is recognised.
    is_decay = np.isclose(p @ p, q @ q, rtol=1e-13, atol=0)
    u = v if is_decay or not q.any() else _damping_angle(weight * (q @ q))
    return [*half_field, *factors.site_channel(p, q, u, v, site), *half_field]


def site_jump(coeffs: Array, site: int, side: int) -> list[Block]:
    """As `factors.site_jump`. The axes are undefined where p = q, and where q = 0."""
    half_field = field(np.arange(1, 4), factors.field_of_jump(coeffs) / 2, site)
    vector = coeffs[1:]
    known = jax.lax.stop_gradient(vector)
    gap = _least_gap(known)
    area = jnp.linalg.norm(jnp.cross(known.real, known.imag))
    is_singular = jnp.minimum(jnp.abs(known @ known), area) < gap / 10
    length = jnp.maximum(jnp.linalg.norm(known), gap**0.5)
    vector += side * is_singular * gap / length * (_generic()[0] + 1j * _generic()[1])
    vector *= jnp.exp(-0.5j * jnp.angle(vector @ vector))
    p, q = vector.real, vector.imag
    x = p / jnp.sqrt(p @ p)
    z = jnp.cross(q, x)
    z /= jnp.sqrt(z @ z)
    into_frame = _rotation(jnp.stack([x, jnp.cross(z, x), z]), site)
    channel = Block("damp", (site,), (_damping_angle(q @ q), _damping_angle(p @ p)))
    return [*half_field, *into_frame, channel, *_undone(into_frame), *half_field]


def strongest_jump(kossakowski: Array) -> Array:
    """√λ v, for the largest eigenvalue λ of a matrix and its eigenvector v.

    The derivative of `eigh` is NaN if any two eigenvalues are equal. So it only starts a power
    iteration, which is differentiated.
    """
    matrix = kossakowski + 1e-12 * np.eye(len(kossakowski))
    values, vectors = jnp.linalg.eigh(jax.lax.stop_gradient(matrix))
    vector = jnp.linalg.matrix_power(matrix / values[-1], 64) @ vectors[:, -1]
    vector /= jnp.sqrt(jnp.vdot(vector, vector).real)
    return jnp.sqrt(jnp.vdot(vector, matrix @ vector).real) * vector
