"""The gates that every ansatz is made of."""

import functools
from typing import NamedTuple, TypeAlias, TypeGuard

import numpy as np

from pennylane_lindblad.model.algebra.pauli import LETTERS, SANDWICH
from pennylane_lindblad.utils.arrays import Array

FIXED = -1
"""Stands for the parameter of a rotation that has none. Its angle is its weight."""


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
        left = "".join(letters[site][0] for site in sites)
        right = "".join(letters[site][1] for site in sites)
        if left > right:
            return cls(sites, left, right), 1
        return cls(sites, right, left), -1  # Swapping P and Q changes the sign of K.

    @classmethod
    def commutator(cls, word: dict[int, str]) -> "Generator":
        """The generator −i[P, ρ], for the Pauli word P with these letters on the spins."""
        return cls.ordered({site: (letter, "I") for site, letter in word.items()})[0]

    def letters(self) -> dict[int, tuple[str, str]]:
        """The (left, right) letters on each site."""
        return dict(zip(self.sites, zip(self.left, self.right, strict=True), strict=True))

    @property
    def weight(self) -> int:
        """The number of wires that each of its two words acts on."""
        return 2 * len(self.sites) - (self.left + self.right).count("I")

    def commutes_with(self, other: "Generator") -> bool:
        """Whether both words of this generator commute with both of the other."""
        # Pauli words commute if they anticommute on an even number of wires. Here P ⊗ Q is compared
        # with the other's R ⊗ S (straight) and with its S ⊗ R (crossed).
        theirs = other.letters()
        straight = 0
        crossed = 0
        for site, (p, q) in self.letters().items():
            r, s = theirs.get(site, ("I", "I"))
            straight += anticommute(p, r) + anticommute(q, s)
            crossed += anticommute(p, s) + anticommute(q, r)
        return straight % 2 == 0 and crossed % 2 == 0


def anticommute(a: str, b: str) -> bool:
    """Whether the Pauli matrices with these letters anticommute."""
    return a != b and "I" not in (a, b)


class Rotation(NamedTuple):
    """The gate exp(weight · θ[param] · K)."""

    generator: Generator
    param: int
    weight: float = 1.0

    @property
    def sites(self) -> tuple[int, ...]:
        """The spins that it acts on."""
        return self.generator.sites


class WireRotation(NamedTuple):
    """The gate exp(−i · weight · θ[param] · W), for a Pauli word W on the superstate's own wires.

    Those wires hold the Pauli basis. A word on no wire gives a global phase.
    """

    wires: tuple[int, ...]
    letters: str
    param: int
    weight: float = 1.0

    @property
    def sites(self) -> tuple[int, ...]:
        """The spins that it acts on."""
        return _sites_of(self.wires)

    @property
    def is_real(self) -> bool:
        """Whether −iW is a real matrix, as it is for an odd number of Y."""
        return self.letters.count("Y") % 2 == 1


class ControlledX(NamedTuple):
    """X, CNOT or Toffoli on the superstate's own wires. The last of `wires` is the target."""

    wires: tuple[int, ...]

    @property
    def sites(self) -> tuple[int, ...]:
        """The spins that it acts on."""
        return _sites_of(self.wires)


class SpinCNOT(NamedTuple):
    """The map ρ → U ρ U†, where U is a CNOT between two spins."""

    control: int
    target: int

    @property
    def sites(self) -> tuple[int, ...]:
        """The spins that it acts on."""
        return tuple(sorted(self))

    def rotations(self, param: int = FIXED) -> list[Rotation]:
        """The same map, from U ∝ exp(−iπ/4 · (Z_c + X_t − Z_c X_t)), with `param` held at 1."""
        words = [{self.control: "Z"}, {self.target: "X"}, {self.control: "Z", self.target: "X"}]
        angles = [np.pi / 4, np.pi / 4, -np.pi / 4]
        pairs = zip(words, angles, strict=True)
        return [Rotation(Generator.commutator(word), param, angle) for word, angle in pairs]


AnyRotation: TypeAlias = Rotation | WireRotation
AnyGate: TypeAlias = Rotation | WireRotation | ControlledX | SpinCNOT


def _sites_of(wires: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(sorted({wire // 2 for wire in wires}))


def is_movable(gate: AnyGate) -> TypeGuard[AnyRotation]:
    """Whether a parameter moves this gate."""
    return isinstance(gate, AnyRotation) and gate.param != FIXED


def is_layer_gate(gate: AnyGate) -> TypeGuard[Rotation]:
    """Whether this is a gate of the model's own layers: a `Rotation` with a parameter."""
    return isinstance(gate, Rotation) and gate.param != FIXED


def angle_of(gate: AnyRotation, params: Array) -> Array:
    """The factor before the gate's generator."""
    return gate.weight if gate.param == FIXED else gate.weight * params[gate.param]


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

SITE_NORM_SQUARED = 8
"""Tr KᵀK for each of those generators, which are orthogonal to each other."""


@functools.cache
def site_matrix(left: str, right: str) -> np.ndarray:
    """The 4 × 4 matrix of a one-site generator, in the Pauli basis."""
    return 2 * SANDWICH[LETTERS.index(left), LETTERS.index(right)].imag
