"""The gates that every ansatz is made of."""

import functools
from typing import NamedTuple

import numpy as np

from pennylane_lindblad.system.pauli import LETTERS, SANDWICH


class Generator(NamedTuple):
    """The map Kρ = −i(PρQ − QρP), for the Pauli words P = `left` and Q = `right` on `sites`.

    In the Pauli basis K is real and antisymmetric, and these maps span all such matrices. With
    Q = I it is the Hamiltonian term −i[P, ρ]. On row-major vec(ρ) it is −i(P ⊗ Qᵀ − Q ⊗ Pᵀ),
    two commuting Pauli words, which is where its circuit is short.

    The sites ascend, P > Q as strings, and no site has I on both sides.
    """

    sites: tuple[int, ...]
    left: str
    right: str

    @classmethod
    def ordered(cls, letters: dict[int, tuple[str, str]]) -> tuple["Generator", int]:
        """The generator with these (left, right) letters on each site, and the sign it takes."""
        sites = tuple(sorted(site for site, pair in letters.items() if pair != ("I", "I")))
        left, right = ("".join(letters[site][side] for site in sites) for side in (0, 1))
        return (cls(sites, left, right), 1) if left > right else (cls(sites, right, left), -1)

    def letters(self) -> dict[int, tuple[str, str]]:
        """The (left, right) letters on each site."""
        return dict(zip(self.sites, zip(self.left, self.right, strict=True), strict=True))

    @property
    def weight(self) -> int:
        """The number of wires that each of its two words acts on."""
        return 2 * len(self.sites) - (self.left + self.right).count("I")

    def commutes_with(self, other: "Generator") -> bool:
        """Whether both words of this generator commute with both of the other."""
        theirs = other.letters()
        straight = crossed = 0
        for site, (p, q) in self.letters().items():
            r, s = theirs.get(site, ("I", "I"))
            straight += _anticommute(p, r) + _anticommute(q, s)
            crossed += _anticommute(p, s) + _anticommute(q, r)
        return straight % 2 == 0 and crossed % 2 == 0


def _anticommute(a: str, b: str) -> bool:
    return a != b and "I" not in (a, b)


class Rotation(NamedTuple):
    """The gate exp(weight · θ[param] · K)."""

    generator: Generator
    param: int
    weight: float = 1.0


class Damping(NamedTuple):
    """The non-unitary gate exp(θ[param] · S) on one site, for a real symmetric 4 × 4 matrix S.

    It can only open a circuit. There its effect on the spin's initial state is computed
    classically, and a rotation with the same effect takes its place.
    """

    site: int
    param: int
    matrix: tuple[tuple[float, ...], ...]


SITE_WORDS = (("Y", "X"), ("Z", "X"), ("Z", "Y"), ("X", "I"), ("Y", "I"), ("Z", "I"))
"""(left, right) of the six generators of SO(4), the general real gate on one site."""


@functools.cache
def site_matrix(left: str, right: str) -> np.ndarray:
    """The 4 × 4 matrix of a one-site generator, in the Pauli basis."""
    return 2 * SANDWICH[LETTERS.index(left), LETTERS.index(right)].imag
