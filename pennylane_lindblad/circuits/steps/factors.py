"""The blocks that stand for one term over one interval of time."""

import functools
import math
from collections.abc import Sequence

import numpy as np
from scipy.spatial.transform import Rotation

from pennylane_lindblad.circuits import conversion
from pennylane_lindblad.circuits.blocks import Block
from pennylane_lindblad.circuits.synthesis.builder import Builder
from pennylane_lindblad.model.algebra import pauli
from pennylane_lindblad.model.local.terms import LocalTerm
from pennylane_lindblad.utils.arrays import ROUNDING, TINY, Array, is_traced, namespace

WIDEST_SCALED_JUMP = 4
"""The most spins of a jump that gets a `dilation_weight`, which takes its whole matrix."""


def field(coeffs: np.ndarray, site: int) -> list[Block]:
    """exp(−i h · σ)."""
    if not coeffs.any():
        return []
    return [conversion.rotation_block(Rotation.from_rotvec(2 * coeffs).as_matrix(), site)]


def _proper(frame: np.ndarray) -> np.ndarray:
    """An orthogonal matrix as a rotation, with its middle row reversed if need be."""
    return frame * np.array([[1], [np.sign(np.linalg.det(frame))], [1]])


def bond_frames(couplings: np.ndarray) -> list[np.ndarray]:
    """The rotation of each spin that makes J diagonal. A symmetric J gets the same on both."""
    if np.array_equal(couplings, couplings.T):
        strengths, left = np.linalg.eigh(couplings)
        right = left
    else:
        left, strengths, right = np.linalg.svd(couplings)
        right = right.T
    # The weakest axis becomes y, which a block of two CNOTs lacks, and the strongest z.
    order = np.argsort(np.abs(strengths), kind="stable")[[1, 0, 2]]
    return [_proper(basis[:, order].T) for basis in (left, right)]


def bond(couplings: np.ndarray, sites: tuple[int, ...]) -> list[Block]:
    """exp(−i Σ J_ab σ_a σ_b)."""
    frames = bond_frames(couplings)
    x, y, z = (2 * (frames[0] @ couplings @ frames[1].T).diagonal()).tolist()
    if z == 0:
        return []
    lacks_y = abs(y) < ROUNDING * abs(z)
    middle = Block("bond2", sites, (x, z)) if lacks_y else Block("bond3", sites, (x, y, z))
    return conversion.in_frames(middle, frames)


def word(codes: np.ndarray, coeff: Array, sites: Sequence[int]) -> list[Block]:
    """exp(−i c P), by a ladder of CNOTs. The coefficient may be traced."""
    circuit = Builder()
    angle = 2 * coeff if is_traced(coeff) else 2 * float(coeff)
    if is_traced(angle) or angle:
        circuit.words([dict(enumerate(pauli.to_words(codes[None])[0]))], [angle])
    return conversion.from_gates(circuit.finish(), sites)


def field_of_jump(coeffs: Array) -> Array:
    """The jump c · (1, X, Y, Z) acts as its traceless part and this field together."""
    return -(coeffs[..., :1].conjugate() * coeffs[..., 1:]).imag


def jump_axes(vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With its phase chosen well, a traceless jump is p·σ + i q·σ, where p ⊥ q and |p| ≥ |q|."""
    norm = np.linalg.norm(vector)
    # (p + i q)² = p² − q² + 2i p·q, so p ⊥ q once this square is real.
    square = vector @ vector
    if abs(square) > ROUNDING * norm**2:
        vector = vector * np.exp(-0.5j * np.angle(square))
    return vector.real, vector.imag * (np.linalg.norm(vector.imag) >= ROUNDING * norm)


def is_decay_or_dephasing(vector: np.ndarray) -> bool:
    """Whether the traceless jump (p + i q) · σ has |p| = |q|, or q = 0."""
    p, q = jump_axes(vector)
    return bool(p.any()) and (not q.any() or bool(np.isclose(p @ p, q @ q, rtol=1e-13, atol=0)))


def site_channel(p: np.ndarray, q: np.ndarray, u: Array, v: Array, site: int) -> list[Block]:
    """The channel that shrinks a Bloch vector by cos u along p, and by cos v along q."""
    channel = Block("damp", (site,), (u, v)) if q.any() else Block("flip", (site,), (v,))
    return conversion.in_frames(channel, [conversion.frame(p, -q if q.any() else None)])


def site_jump(coeffs: np.ndarray, site: int) -> list[Block]:
    """The jump c · (1, X, Y, Z) for a unit of time, to second order. A traceless one is exact."""
    if np.linalg.norm(coeffs[1:]) == 0:
        return []
    half_field = field(field_of_jump(coeffs) / 2, site)
    p, q = jump_axes(coeffs[1:])
    # The Bloch vector shrinks by exp(−2 q²) along p, and by exp(−2 p²) along q.
    u = math.acos(math.exp(-2 * q @ q))
    v = math.acos(math.exp(-2 * p @ p))
    return [*half_field, *site_channel(p, q, u, v, site), *half_field]


def dilation_row(coeffs: np.ndarray) -> np.ndarray:
    """The real and then the imaginary parts of a jump's coefficients.

    The phase of a jump is free. With the largest coefficient real, more of them are zero.
    """
    sizes = np.abs(coeffs)
    peak = coeffs[np.argmax(sizes >= (1 - 1e-9) * sizes.max())]
    coeffs = coeffs * np.exp(-1j * np.angle(peak))
    row = np.concatenate([coeffs.real, coeffs.imag])
    return row * (np.abs(row) > ROUNDING * abs(peak))


def dilation_weight(jump: LocalTerm, coeffs: Array, weight: Array) -> Array:
    """The s² for which the dilation of s L stands for the channel exp(`weight` · 𝒟[L]).

    It is exact for pair decay and for a Pauli word. If L†L has the one nonzero eigenvalue γ, the
    dilation jumps with the probability sin²(s √γ). That should be z = (1 − exp(−k γ w)) / k for the
    weight w, where k is 1 if L² = 0 and 2 if L² ∝ 1. So s² γ = arcsin²(√z), which is analytic in w.

    Args:
        jump: Its words are those of L.
        coeffs: Their coefficients, of shape (..., words).
        weight: Of shape (...).
    """
    if len(jump.sites) > WIDEST_SCALED_JUMP:
        return weight
    xp = namespace(coeffs, weight)
    operator = xp.tensordot(coeffs, word_matrices(jump.codes), 1)
    is_zero = _squared_norm(operator) < TINY
    operator = xp.where(is_zero[..., None, None], np.eye(operator.shape[-1]), operator)
    normal = _squared_norm(operator.conj().swapaxes(-1, -2) @ operator)
    eigenvalue = normal / _squared_norm(operator)
    k = 1 + _squared_norm(operator @ operator) / normal
    # Past this exponent, the derivative of the root would underflow.
    exponent = -xp.minimum(k * eigenvalue * weight, 60)
    probability = -xp.expm1(exponent) / k

    # arcsin²(√z) = ½ Σ (4z)ⁿ / (n² C(2n, n)). The series serves where the root is steep.
    is_small = probability < 0.05
    series = [4**n / (2 * n**2 * math.comb(2 * n, n)) for n in range(13, 0, -1)]
    small = probability * xp.polyval(xp.array(series), probability)
    sine = xp.sqrt(xp.where(is_small, 1, probability))
    cosine = xp.sqrt((k - 1 + xp.exp(exponent)) / k)
    angle_squared = xp.where(is_small, small, xp.arctan2(sine, cosine) ** 2)
    return xp.where(is_zero, weight, angle_squared / eigenvalue)


def _squared_norm(matrices: Array) -> Array:
    return (matrices * matrices.conj()).real.sum(axis=(-2, -1))


def word_matrices(codes: np.ndarray) -> np.ndarray:
    """The matrix of each row of codes, of shape (words, 2ⁿ, 2ⁿ)."""
    return np.array([functools.reduce(np.kron, pauli.MATRICES[word]) for word in codes])
