"""Fitting the strengths of a formula's slots on a few small patches.

Random sums of a patch's judged words go backwards through the first repetitions of the step. The
cost is the sum of squares of their distances from the limit of many short steps, which is the mean
square error over all states. A slot is exp(s G) for its strength s and the integral G of its
generator, so its derivative is G exp(s G). Gauss–Newton steps then need no gates.
"""

import functools
from collections.abc import Callable, Sequence

import numpy as np
import scipy.linalg
import scipy.optimize

from pennylane_lindblad.channels.circuits.dense_pass import in_single_precision
from pennylane_lindblad.channels.circuits.tensors import commutator, dissipator
from pennylane_lindblad.channels.model.formula import Formula
from pennylane_lindblad.channels.model.splitting import Slot
from pennylane_lindblad.channels.model.terms import Local, Sites
from pennylane_lindblad.channels.stepping.limit import CoarseGrid, Limit
from pennylane_lindblad.channels.stepping.patches import Patch
from pennylane_lindblad.channels.stepping.schemes import lowest_power
from pennylane_lindblad.system.algebra import pauli

WIDEST_FITTED_JUMP = 3
"""The most spins of a jump whose generator is held as a matrix."""

_SUMS = 2
"""The random sums of words on each patch."""

_Map = Callable[[np.ndarray], np.ndarray]


def _on_sites(matrix: np.ndarray, sites: Sites, operators: np.ndarray) -> np.ndarray:
    order = [*sites, *(axis for axis in range(operators.ndim) if axis not in sites)]
    moved = operators.transpose(order)
    if operators.dtype == np.float32:
        matrix = in_single_precision(matrix)
    product = matrix @ moved.reshape(len(matrix), -1)
    return product.reshape(moved.shape).transpose(np.argsort(order))


class _Narrow:
    """A term on few spins. `generator` and `exponential` act in the Heisenberg picture."""

    def __init__(self, generator: np.ndarray, sites: Sites) -> None:
        self._matrix = generator.T
        self._sites = sites
        self.generator = functools.partial(_on_sites, self._matrix, sites)

    def exponential(self, scale: float) -> _Map:
        return functools.partial(_on_sites, scipy.linalg.expm(scale * self._matrix), self._sites)


class _Word:
    """The same for a term c P of H. It takes each word Q that anticommutes with P to 2ic PQ."""

    def __init__(self, part: Local, coeff: float, num_spins: int) -> None:
        codes = np.zeros(num_spins, np.uint8)
        codes[list(part.sites)] = part.codes[0]
        indices = np.arange(4**num_spins)
        self._partners = indices ^ pauli.to_index(codes)
        phases = pauli.product_phase(codes, pauli.from_index(self._partners, num_spins))
        self._signs = -phases.imag.astype(np.float32)[:, None]
        self._angle = 2 * float(coeff)

    def _mixed(self, own: float, other: float, operators: np.ndarray, idle: float) -> np.ndarray:
        rows = operators.reshape(len(self._signs), -1)
        diagonal = np.where(self._signs, own, idle).astype(rows.dtype)
        mixed = diagonal * rows + (other * self._signs.astype(rows.dtype)) * rows[self._partners]
        return mixed.reshape(operators.shape)

    def generator(self, operators: np.ndarray) -> np.ndarray:
        return self._mixed(0.0, self._angle, operators, idle=0.0)

    def exponential(self, scale: float) -> _Map:
        angle = scale * self._angle
        return functools.partial(self._mixed, np.cos(angle), float(np.sin(angle)), idle=1.0)


class _Example:
    """One patch, the operators that go through it, and what they should become."""

    def __init__(self, patch: Patch, span: np.ndarray, accuracy: float) -> None:
        self._splitting = patch.splitting
        self._terms = patch.splitting.terms
        coarse = CoarseGrid.of(self._terms, span, accuracy)
        limit = Limit(patch, coarse, span, lowest_power(self._terms), accuracy / 10)
        limit.refine(1, accuracy)
        weights = np.random.default_rng(0).choice([-1, 1], (len(patch.words), _SUMS))
        self._target = limit.values.T @ weights
        self._operators = np.zeros_like(self._target, float)
        self._operators[patch.words] = weights
        self._of_slot: dict[Slot, list[_Narrow | _Word]] = {}

    def _factor(self, part: Local, slot: Slot) -> _Narrow | _Word:
        timeline = self._terms.timeline
        if part.is_jump:
            jump = part.jumps(timeline, slot.start, slot.end)[0]
            return _Narrow(dissipator(part.dense(jump)), part.sites)
        coeffs = part.hamiltonian(timeline, slot.start, slot.end)
        if len(part.sites) > 2:
            return _Word(part, coeffs[0], self._terms.num_spins)
        return _Narrow(commutator(part.dense(coeffs)), part.sites)

    def _factors(self, slot: Slot) -> list[_Narrow | _Word]:
        """The slot's terms, which commute."""
        key = slot._replace(scale=1.0)
        if key not in self._of_slot:
            parts = self._splitting.order[slot.group]
            self._of_slot[key] = [self._factor(part, slot) for part in parts]
        return self._of_slot[key]

    def _backwards(self, formula: Formula) -> list[tuple[int, Slot]]:
        return [pair for slots in formula.repetitions() for pair in enumerate(slots)][::-1]

    def residual(self, formula: Formula) -> np.ndarray:
        operators = self._operators.reshape(*(4,) * self._terms.num_spins, _SUMS)
        for _, slot in self._backwards(formula):
            for factor in self._factors(slot):
                operators = factor.exponential(slot.scale)(operators)
        return operators.ravel() - self._target.ravel()

    def jacobian(self, formula: Formula) -> np.ndarray:
        """By the slots' strengths. It only steers the descent, so single precision will do."""
        shape = *(4,) * self._terms.num_spins, _SUMS
        operators = self._operators.reshape(shape).astype(np.float32)
        tangents = np.zeros((*shape, len(formula.slots)), np.float32)
        for number, slot in self._backwards(formula):
            factors = self._factors(slot)
            for factor in factors:
                exponential = factor.exponential(slot.scale)
                operators = exponential(operators)
                tangents = exponential(tangents)
            tangents[..., number] += sum(factor.generator(operators) for factor in factors)
        return tangents.reshape(-1, len(formula.slots))


class Training:
    """Fits formulas on these patches. Their limits are found to a small share of `tol`."""

    def __init__(self, patches: Sequence[Patch], jump_groups: Sequence[int], tol: float) -> None:
        self._patches = patches
        self._jump_groups = jump_groups
        self._tol = tol
        self._span = np.empty(0)
        self._examples: list[_Example] = []

    def fitted(self, formula: Formula) -> tuple[Formula, float]:
        """The formula with the best strengths near its own, and the norm of its residual."""
        # The fit sees at most three repetitions, so its cost does not grow with the final time.
        short = formula._replace(grid=formula.grid[:4])
        span = short.grid[[0, -1]]
        if not np.array_equal(span, self._span):
            accuracy = 0.02 * self._tol * short.steps / formula.steps
            self._examples = [_Example(patch, span, accuracy) for patch in self._patches]
            self._span = span

        def residual(scales: np.ndarray) -> np.ndarray:
            return np.concatenate([own.residual(short.scaled(scales)) for own in self._examples])

        def jacobian(scales: np.ndarray) -> np.ndarray:
            return np.vstack([own.jacobian(short.scaled(scales)) for own in self._examples])

        # A channel cannot run backwards.
        least = [0 if slot.group in self._jump_groups else -np.inf for slot in formula.slots]
        start = [slot.scale for slot in formula.slots]
        found = scipy.optimize.least_squares(
            residual, start, jacobian, (least, np.inf), ftol=0.02, gtol=None, max_nfev=15
        )
        return formula.scaled(found.x), float(np.linalg.norm(found.fun))
