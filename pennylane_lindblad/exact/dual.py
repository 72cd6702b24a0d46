"""Derivatives as numbers with nilpotent parts: x + Σ_k ε_k v_k, where each ε_k² is zero.

Such a *dual* array has a leading axis of length 2^k. Bit k of a place on it says whether that part
is a multiple of ε_k. So the last part of F(x + Σ_k ε_k v_k) is ∂ᵏF[v₁, …, v_k].
"""

from collections.abc import Iterator, Sequence

import numpy as np

from pennylane_lindblad.utils.host_derivatives import Direction


def of(inputs: dict[str, np.ndarray], directions: Sequence[Direction], name: str) -> np.ndarray:
    """One input, with its changes."""
    dual = np.zeros((2 ** len(directions), *inputs[name].shape))
    dual[0] = inputs[name]
    for k, direction in enumerate(directions):
        dual[2**k] = direction.get(name, 0)
    return dual


def splits(part: int) -> Iterator[tuple[int, int]]:
    """The pairs of parts whose product is a multiple of this one."""
    return ((first, part ^ first) for first in range(part + 1) if first & part == first)


def product(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    if len(x) == 1:
        return x * y
    return np.array([sum(x[a] * y[b] for a, b in splits(part)) for part in range(len(x))])
