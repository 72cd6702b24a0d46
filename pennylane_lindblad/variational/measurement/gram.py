"""Hadamard tests for the inner products of the directions, 𝓛ψ and ψ.

For directions at cuts i < j, a word of the first is applied at cut i under the control of an
ancilla. The routes differ in how the second is read:

- grouped: all directions at cut j are measured at once, in few settings, times X or Y on the
  ancilla. Two directions at the same cut need no ancilla, as their product is measured.
- shadows: the same, in random Pauli bases.
- simplified: a second controlled word at cut j, and only the ancilla is measured.
- standard: the whole of U† · word · U · word · U is controlled.
"""

import collections
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pennylane_lindblad.circuits.synthesis.builder import Builder, Word
from pennylane_lindblad.circuits.synthesis.subspaces import inverse
from pennylane_lindblad.circuits.synthesis.unitaries import rotation
from pennylane_lindblad.execution.options import Execution
from pennylane_lindblad.execution.outcome import Outcome
from pennylane_lindblad.variational.estimator import Geometry
from pennylane_lindblad.variational.measurement import settings, statistics, sums
from pennylane_lindblad.variational.measurement.circuits import (
    START,
    BoundCircuit,
    Direction,
    Operations,
    Tape,
)
from pennylane_lindblad.variational.measurement.gate_layout import GateLayout
from pennylane_lindblad.variational.measurement.settings import ANCILLA, Setting
from pennylane_lindblad.variational.measurement.statistics import (
    Contribution,
    LinearEstimates,
    ObservableGroup,
)
from pennylane_lindblad.variational.measurement.sums import WordSum


class HadamardTest(NamedTuple):
    """A circuit: controlled words at the cuts `start` and `stop`, where given, then a setting."""

    start: int
    first: Word | None
    stop: int
    second: Word | None
    setting: Setting


class GramPlan:
    """The circuits for one layout, and how their outcomes add up. It serves all parameters.

    The estimates are a flattened Gram matrix, of which only one of G_ab and G_ba is measured. Its
    vectors are the directions, then 𝓛_c ψ for the traceless part of each component 𝓛_c, and last ψ.
    """

    def __init__(
        self,
        circuit: BoundCircuit,
        components: Sequence[WordSum],
        execution: Execution,
        rng: np.random.Generator,
    ) -> None:
        layout = circuit.layout
        self._layout = layout
        self._route = execution.measurement
        directions = [] if self._route == "stock" else circuit.directions()
        split = [component.split_identity() for component in components]
        self._identity_parts = np.array([shift for shift, _ in split])
        self._vectors = directions + [Direction(layout.last_cut, rest) for _, rest in split]
        self._num_directions = len(directions)
        self._size = len(self._vectors) + 1
        self._grouping: statistics.Grouping = settings.group
        if self._route == "shadows":
            self._grouping = functools.partial(_at_random, rng, execution.shadow_bases)

        self._tests: list[HadamardTest] = []
        self._contributions: list[Contribution] = []
        self._constants = np.zeros(self._size**2)
        at_cut: dict[int, list[int]] = collections.defaultdict(list)
        for index, vector in enumerate(self._vectors):
            at_cut[vector.cut].append(index)
        self._reduced = [
            operator.reduced(layout.symmetries_at(cut)) for cut, operator in self._vectors
        ]
        # The words to control for each direction, with c for the coefficient i·c of each.
        self._insertions = [
            [(word, coeff.imag) for word, coeff in operator.on_wires()]
            for operator in self._reduced[: self._num_directions]
        ]
        for cut, members in at_cut.items():
            if self._route in ("standard", "simplified"):
                self._add_products(cut, [k for k in members if k >= self._num_directions])
                self._add_word_tests(cut, members)
            else:
                self._add_products(cut, members)
                self._add_grouped_tests(cut, members)
        self.estimates = LinearEstimates(self._size**2, self._contributions)

    def tapes(self, circuit: BoundCircuit) -> list[Tape]:
        register = circuit.register
        ancilla = 2 * self._layout.num_spins
        controlled = _controlled_segments(circuit) if self._route == "standard" else None
        tapes = []
        for start, first, stop, second, setting in self._tests:
            if first is None:
                tapes.append(register.tape(circuit.span(START, stop, setting), setting, ancilla))
                continue
            span = controlled or circuit.span
            operations = register.prepare_ancilla(ancilla) + span(START, start)
            operations += register.controlled_word(first, ancilla)
            if second is None:
                operations += circuit.span(start, stop, setting)
            else:
                operations += span(start, stop) + register.controlled_word(second, ancilla)
                if controlled:
                    operations += controlled(stop, START)
            tapes.append(register.tape(operations, setting, ancilla))
        return tapes

    def geometry(
        self, values: np.ndarray, jacobian: np.ndarray, amplitudes: np.ndarray
    ) -> Geometry:
        """McLachlan's equation from values of the `estimates`, which may have leading axes."""
        half = (values + self._constants).reshape(*values.shape[:-1], self._size, self._size)
        gram = half + half.mT * (1 - np.eye(self._size))
        count = self._num_directions
        # The product of each vector with 𝓛ψ.
        with_flow = gram[..., count:-1] @ amplitudes
        mean = with_flow[..., -1]
        return Geometry(
            metric=jacobian.T @ gram[..., :count, :count] @ jacobian,
            force=with_flow[..., :count] @ jacobian,
            mean=mean + self._identity_parts @ amplitudes,
            variance=with_flow[..., count:-1] @ amplitudes - mean**2,
        )

    def _add(self, test: HadamardTest, contribution: Contribution) -> None:
        self._tests.append(test)
        self._contributions.append(contribution)

    def _add_products(self, cut: int, members: list[int]) -> None:
        """Pairs at one cut, and ⟨𝓛⟩, as expectation values."""
        pairs = list(itertools.combinations_with_replacement(members, 2))
        products = [self._reduced[a].adjoint @ self._vectors[b].operator for a, b in pairs]
        for index in members:
            if index >= self._num_directions:  # A component of 𝓛, whose product with ψ is its mean.
                pairs.append((index, self._size - 1))
                products.append(self._reduced[index])
        if not pairs:
            return
        # Each pair's place in the flattened matrix.
        rows = np.array(pairs) @ [self._size, 1]
        constants, groups = statistics.expectations(
            products, self._layout.symmetries_at(cut), self._grouping
        )
        self._constants[rows] = constants
        for group in groups:
            test = HadamardTest(cut, None, cut, None, group.setting)
            self._add(test, Contribution(group, rows[group.rows]))

    def _partners(self, members: Sequence[int]) -> list[WordSum]:
        """i K† for the operator K of each. The i is that in the controlled word's coefficient."""
        return [self._vectors[k].operator.adjoint / -1j for k in members]

    def _add_grouped_tests(self, cut: int, members: list[int]) -> None:
        """Tests of each direction at an earlier cut against all `members` of this one at once."""
        earlier = [k for k in range(self._num_directions) if self._vectors[k].cut < cut]
        if not earlier:
            return
        partners = self._partners(members)
        is_grouped = self._route == "grouped"
        groups = statistics.interferences(partners, self._grouping, pair=is_grouped)
        if is_grouped and isinstance(self._layout, GateLayout) and cut == self._layout.last_cut:
            # Only 𝓛 is measured at this cut, so each site's basis can be chosen to suit it.
            groups = min(groups, statistics.interferences_by_site(partners), key=len)
        for index, group in itertools.product(earlier, groups):
            rows = index * self._size + np.array(members)[group.rows]
            for word, scale in self._insertions[index]:
                test = HadamardTest(self._vectors[index].cut, word, cut, None, group.setting)
                self._add(test, Contribution(group, rows, scale))

    def _add_word_tests(self, cut: int, members: list[int]) -> None:
        """One test for each pair of words, of a direction and of a member of this cut."""
        ancilla_only = {}
        for letter, code in ANCILLA.items():
            setting = Setting((), letter)
            ancilla_only[code] = ObservableGroup(setting, np.array([[code]]), np.ones((1, 1)))
        for later, index in itertools.product(members, range(self._num_directions)):
            start = self._vectors[index].cut
            if (start, index) > (cut, later):
                continue
            terms, (weights,) = statistics.interference_terms(self._partners([later]))
            rows = np.array([index * self._size + later])
            for word, scale in self._insertions[index]:
                for term, weight in zip(terms, weights, strict=True):
                    second, sign = sums.on_wires(term[:-1])
                    group = ancilla_only[term[-1]]
                    test = HadamardTest(start, word, cut, second, group.setting)
                    self._add(test, Contribution(group, rows, scale * weight * sign))


class GeometryMeasurement:
    """The tapes of a plan at given parameters, and McLachlan's equation from their outcomes."""

    def __init__(
        self, plan: GramPlan, circuit: BoundCircuit, jacobian: np.ndarray, amplitudes: np.ndarray
    ) -> None:
        self.tapes = plan.tapes(circuit)
        self._estimates = plan.estimates
        self._equation = functools.partial(plan.geometry, jacobian=jacobian, amplitudes=amplitudes)

    def geometry(self, outcomes: Sequence[Outcome]) -> Geometry:
        return self._equation(self._estimates.mean(outcomes))

    def replicas(
        self, outcomes: Sequence[Outcome], shots: int, rng: np.random.Generator, count: int
    ) -> Geometry:
        """The estimates with `count` fresh draws of their sampling noise, along a leading axis."""
        draws = self._estimates.fluctuations(outcomes, shots, rng, count)
        return self._equation(self._estimates.mean(outcomes) + draws.T)


def _at_random(
    rng: np.random.Generator, count: int, terms: np.ndarray, labels: np.ndarray
) -> list[tuple[Setting, np.ndarray]]:
    """Random bases, and then bases for any terms that none of them reads."""
    seeds = settings.random_seeds(rng, terms, count)
    return settings.group(terms, labels, by_wire=True, seeds=seeds)


def _controlled_segments(circuit: BoundCircuit) -> Callable[[int, int], Operations]:
    """Like `circuit.span`, with every gate controlled, and backwards from a later cut."""
    ancilla = 2 * circuit.layout.num_spins

    @functools.cache
    def segment(cut: int, backwards: bool) -> Operations:
        plain = Builder(range(ancilla) if cut == 0 else ())
        controlled = circuit.register.builder()
        circuit.add_segment(plain, cut)
        gates = inverse(plain.finish()) if backwards else plain.finish()
        for name, wires, args in gates:
            if name == "CNOT":
                controlled.toffoli(ancilla, *wires)
            else:
                controlled.controlled(ancilla, rotation(name[1], *args), *wires)
        return circuit.register.operations(controlled.finish())

    def span(start: int, stop: int) -> Operations:
        cuts = range(start, stop, -1) if stop < start else range(start + 1, stop + 1)
        return [op for cut in cuts for op in segment(cut, stop < start)]

    return span
