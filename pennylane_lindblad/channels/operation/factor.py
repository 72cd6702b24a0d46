"""A factor of a Trotter step that is differentiated by its own numbers, and not by its angles."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from pennylane_lindblad.channels.circuits.blocks import Block
from pennylane_lindblad.channels.circuits.dense_pass import DensePass
from pennylane_lindblad.channels.circuits.transfer import Step
from pennylane_lindblad.channels.model import factors, propagators, traced_blocks
from pennylane_lindblad.channels.model.exponents import Exponent
from pennylane_lindblad.channels.model.propagators import Propagator
from pennylane_lindblad.channels.model.splitting import Splitting
from pennylane_lindblad.channels.model.terms import Local
from pennylane_lindblad.channels.operation.shift_rules import Recipe, shift_rule
from pennylane_lindblad.output.digest import digest
from pennylane_lindblad.utils.arrays import Array, namespace

_CANDIDATES = np.linspace(-1, 1, 41)
"""The nodes from which a shift rule is chosen, in units of their range."""


@dataclasses.dataclass(frozen=True, eq=False)
class Factor:
    """A bond with traced axes, a traceless jump on one spin, or the dilation of a wider jump.

    Its numbers are real. A bond's are its coefficients. A jump's are its weight, and then the real
    and the imaginary parts of its coefficients, unless those are known.

    Attributes:
        splitting: That of the whole model, which orders the gates of long words.
        part: The term's sites and words.
        row: The real and then the imaginary parts of a jump's coefficients, if they are known.
        side: As in `traced_blocks`.
    """

    splitting: Splitting = dataclasses.field(compare=False)
    part: Local
    row: np.ndarray | None
    side: int

    @functools.cached_property
    def _digest(self) -> str:
        """Equal for factors that have the same gates on their own wires."""
        part = self.part
        # Only the gates of a wide jump depend on where its sites are.
        order = (
            [part.sites, self.splitting.terms.order]
            if part.is_jump and len(part.sites) > 1
            else None
        )
        side = None if part.is_jump and len(part.sites) == 1 and self.row is not None else self.side
        return digest((order, part.codes, part.is_jump, self.row, side))

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Factor) and self._digest == other._digest

    def __repr__(self) -> str:
        return f"Factor({self._digest[:16]})"

    def __deepcopy__(self, memo: object) -> "Factor":
        return self

    def _weight_and_row(self, numbers: Array) -> tuple[Array, Array]:
        return numbers[..., 0], (numbers[..., 1:] if self.row is None else self.row)

    def _used(self, row: Array) -> np.ndarray:
        return np.ones(row.shape[-1], bool) if self.row is None else self.row != 0

    def blocks(self, values: Sequence[Array]) -> list[Block]:
        """Its gates for these numbers, which may be traced."""
        part = self.part
        numbers = namespace(*values).stack(values)
        if not part.is_jump:
            return traced_blocks.unitary(self.splitting, part, Exponent(1.0, numbers), self.side)
        weight, row = self._weight_and_row(numbers)
        if len(part.sites) == 1:
            return traced_blocks.site_channel(
                row[:3] + 1j * row[3:], weight, *part.sites, self.side
            )
        return traced_blocks.dilation(self.splitting, part, row, self._used(row), weight, self.side)

    def _propagators(self, numbers: np.ndarray) -> list[Propagator]:
        part = self.part
        if not part.is_jump:
            return [Propagator(part.sites, propagators.unitary(part.codes, numbers))]
        weight, row = self._weight_and_row(numbers)
        if len(part.sites) == 1:
            vector = row[..., :3] + 1j * row[..., 3:]
            return [Propagator(part.sites, propagators.site_channel(vector, weight))]
        return propagators.dilation(part, row, self._used(row), weight)

    def _channels(self, numbers: np.ndarray) -> np.ndarray:
        """For each row of numbers, its transfer matrix, or that times two random vectors."""
        gates = self._propagators(numbers)
        if len(gates) == 1:
            return gates[0].matrix.reshape(len(numbers), -1)
        dense_pass = DensePass(self.part.sites, [Step(gate.sites) for gate in gates])
        size = 4 ** len(self.part.sites)
        vectors = np.random.default_rng(0).normal(size=2 * size) / size**0.5
        stacks = [np.broadcast_to(m, (len(numbers), *m.shape[-2:])) for _, m in gates]
        return np.array([dense_pass.forward(vectors, row) for row in zip(*stacks, strict=True)])

    def _shifts(self, numbers: np.ndarray, number: int) -> np.ndarray:
        """Shifts of one number that each turn a spin by up to a few radians."""
        if not self.part.is_jump:
            return _CANDIDATES
        weight, row = self._weight_and_row(numbers)
        root = np.sqrt(max(weight, 0))
        if number > 0:
            return _CANDIDATES / max(root, 1e-6)
        # The gates' angles go as the root of the weight, so the nodes are even in that.
        roots = root + 1.5 * _CANDIDATES / (np.linalg.norm(row) or 1)
        return np.unique((roots**2 - weight).round(9).clip(-weight))

    @property
    def is_semigroup(self) -> bool:
        """Whether Λ(w + w′) = Λ(w) Λ(w′). A rule at w = 0 then holds for every weight."""
        if self.row is None or len(self.part.sites) > 1:
            return False
        return factors.is_decay_or_dephasing(self.row[:3] + 1j * self.row[3:])

    def recipe(self, values: tuple[float, ...], number: int, is_traced: bool) -> Recipe:
        """The shift rule for one number. If they are traced, it also holds near these values."""
        return _recipe(self, values, number, is_traced)


@functools.lru_cache(maxsize=1024)
def _recipe(factor: Factor, values: tuple[float, ...], number: int, is_traced: bool) -> Recipe:
    numbers = np.array(values)
    points = numbers[None]
    if is_traced:
        # A second derivative shifts with these same coefficients.
        offsets = np.random.default_rng(0).uniform(0, 0.01, (len(numbers) + 2, len(numbers)))
        points = np.vstack([points, numbers + offsets])
    return shift_rule(factor._channels, points, number, factor._shifts(numbers, number))
