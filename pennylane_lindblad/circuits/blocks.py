"""The blocks that circuits are made of, and their gates. Saved files rely on these definitions."""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pennylane_lindblad.circuits.synthesis.builder import Gate
from pennylane_lindblad.utils.arrays import ROUNDING, namespace

ANCILLA = -1
"""The site of the ancilla. From its first gate to its reset, no other block borrows it."""


class Block(NamedTuple):
    """A few gates with up to three free angles.

    | Kind | Action |
    |---|---|
    | "XYZ", "ZXY", … | Rotations of one spin about these axes, in this order |
    | "link" | A CNOT |
    | "bond2" | exp(−i (a XX + b ZZ) / 2) |
    | "bond3" | exp(−i (a XX + b YY + c ZZ) / 2) |
    | "flip" | (x, y, z) → (x, y cos v, z cos v) |
    | "damp" | (x, y, z) → (x cos u, y cos v, z cos u cos v − sin u sin v) |
    | "reset" | Ends a run of blocks that name the ancilla as a site |

    "flip" and "damp" are channels. The table has their action on a spin's Bloch vector, for the
    angles (v) and (u, v).
    """

    kind: str
    sites: tuple[int, ...]
    angles: tuple[Any, ...] = ()

    def moved(self, places: Mapping[int, int] | Sequence[int]) -> "Block":
        """The same block with each site k at `places[k]`."""
        return self._replace(sites=tuple(places[site] for site in self.sites))

    @property
    def padded_angles(self) -> tuple[Any, ...]:
        """Three angles, with zeros for those that it lacks."""
        return (*self.angles, 0.0, 0.0, 0.0)[:3]


class Circuit(NamedTuple):
    """From |0…0⟩, the `fixed` blocks, which a fit leaves alone, and then the `free` ones."""

    free: tuple[Block, ...]
    fixed: tuple[Block, ...] = ()

    @property
    def blocks(self) -> tuple[Block, ...]:
        return self.fixed + self.free

    @property
    def cnots(self) -> int:
        return count_cnots(self.blocks)


class Repeated(NamedTuple):
    """Blocks that act several times in a row."""

    blocks: Sequence[Block]
    repeats: int = 1


class Pattern(NamedTuple):
    """A gate on a block's sites 0 and 1, with the angle `offset` + `sign` · angles[`angle`]."""

    name: str
    places: tuple[int, ...]
    angle: int | None = None
    offset: float = 0.0
    sign: int = 1


ROTATIONS = tuple(map("".join, itertools.permutations("XYZ")))
"""The kinds of block that rotate one spin."""

PATTERNS: dict[str, tuple[Pattern, ...]] = {
    **{kind: tuple(Pattern("R" + kind[k], (0,), k) for k in range(3)) for kind in ROTATIONS},
    "link": (Pattern("CNOT", (0, 1)),),
    "bond2": (
        Pattern("CNOT", (0, 1)),
        Pattern("RX", (0,), angle=0),
        Pattern("RZ", (1,), angle=1),
        Pattern("CNOT", (0, 1)),
    ),
    "bond3": (
        Pattern("RZ", (1,), offset=np.pi / 2),
        Pattern("CNOT", (1, 0)),
        Pattern("RZ", (0,), angle=2, offset=np.pi / 2),
        Pattern("RY", (1,), angle=0, offset=np.pi / 2),
        Pattern("CNOT", (0, 1)),
        Pattern("RY", (1,), angle=1, offset=-np.pi / 2, sign=-1),
        Pattern("CNOT", (1, 0)),
        Pattern("RZ", (0,), offset=-np.pi / 2),
    ),
    "flip": (Pattern("RY", (1,), angle=0), Pattern("CNOT", (1, 0)), Pattern("Reset", (1,))),
    "damp": (
        Pattern("RY", (1,), angle=0, offset=np.pi / 2),
        Pattern("CNOT", (0, 1)),
        Pattern("RY", (1,), angle=1, offset=-np.pi / 2),
        Pattern("CNOT", (1, 0)),
        Pattern("Reset", (1,)),
    ),
    "reset": (Pattern("Reset", (0,)),),
}
"""The gates of each kind of block. In a flip or a damp, place 1 is the ancilla."""

BONDS = ("link", "bond2", "bond3")
CHANNELS = ("flip", "damp")
CNOTS = {kind: sum(gate.name == "CNOT" for gate in gates) for kind, gates in PATTERNS.items()}
ANGLES = {kind: sum(gate.angle is not None for gate in gates) for kind, gates in PATTERNS.items()}
RESET = Block("reset", (ANCILLA,))


def count_cnots(blocks: Iterable[Block]) -> int:
    return sum(CNOTS[block.kind] for block in blocks)


def gates_of(blocks: Iterable[Block], keep_idle: bool = False) -> Iterator[Gate]:
    """CNOTs, rotations and resets. Under noise, even a rotation by zero must be kept."""
    for kind, sites, angles in blocks:
        wire_at = (*sites, ANCILLA)
        for name, places, index, offset, sign in PATTERNS[kind]:
            wires = tuple(wire_at[place] for place in places)
            angle = offset if index is None else angles[index]
            if index is not None and offset:
                angle = offset + sign * angle
            if name in ("CNOT", "Reset"):
                yield Gate(name, wires)
            elif keep_idle or namespace(angle) is not np or abs(angle) > ROUNDING:
                yield Gate(name, wires, (angle,))
