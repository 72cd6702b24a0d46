"""The *pool* of gates from which a circuit grows, as in ADAPT-VQE, and its first layers."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pennylane_lindblad.model.algebra.liouvillian import Liouvillian
from pennylane_lindblad.model.algebra.pauli import words_up_to
from pennylane_lindblad.model.algebra.symmetry import Permutation, site_orbits
from pennylane_lindblad.variational.ansatz import layers
from pennylane_lindblad.variational.ansatz.circuit import Ansatz
from pennylane_lindblad.variational.ansatz.gates import Generator, Rotation, is_layer_gate
from pennylane_lindblad.variational.ansatz.layers import Group
from pennylane_lindblad.variational.ansatz.synthesis import generator_cnots

_WIDEST_GATE = 4
"""The most sites of a gate. Scoring all gates on k sites takes 16^k numbers."""


class Subpool(NamedTuple):
    """A part of the pool: the sets of sites that gates act on, and if they keep the symmetry."""

    supports: tuple[tuple[int, ...], ...]
    symmetric: bool


def _first(group: Group) -> Generator:
    generator, _ = group[0]
    return generator


def cnots(group: Group) -> int:
    """About what a group of gates adds to the circuit."""
    total = 0
    for generator, _ in group:
        is_on_one_site = len(generator.sites) == 1
        total += 2 * (generator.weight - 1) if is_on_one_site else 2 * generator.weight
    return total


@functools.lru_cache(maxsize=2**14)
def commute(group: Group) -> bool:
    """Only gates that commute keep a symmetry exactly, in whatever order they act."""
    return all(a.commutes_with(b) for (a, _), (b, _) in itertools.combinations(group, 2))


def rough_cnots(ansatz: Ansatz) -> int:
    """About the CNOTs of a circuit of such gates, without the work of synthesising it."""
    total = 0
    for block in ansatz.blocks:
        costs = [generator_cnots(gate.generator) for gate in filter(is_layer_gate, block.gates)]
        total += max(costs)  # A run on one site fuses into one gate.
    return total


class Pool:
    """The model's layers and candidate gates, shared along the symmetries of a problem."""

    def __init__(self, liouvillian: Liouvillian, symmetries: list[Permutation]) -> None:
        self.num_spins = liouvillian.num_spins
        self.symmetries = symmetries
        self.is_closed = liouvillian.is_closed
        self._liouvillian = liouvillian
        self._orbits: dict[Generator, Group] = {}

    def orbit(self, generator: Generator) -> Group:
        """The sum of a generator's images under the symmetries. It is empty if they cancel."""
        if generator in self._orbits:
            return self._orbits[generator]
        signs = {generator: 1.0}
        queue = [generator]
        cancels = False
        for member in queue:  # A breadth-first search: the queue grows as it is read.
            for permutation in self.symmetries:
                moved = {permutation[site]: pair for site, pair in member.letters().items()}
                image, sign = Generator.ordered(moved)
                image_sign = sign * signs[member]
                if image not in signs:
                    signs[image] = image_sign
                    queue.append(image)
                elif signs[image] != image_sign:
                    cancels = True
        group = () if cancels else tuple(sorted(signs.items()))
        self._orbits.update(dict.fromkeys(signs, group))
        return group

    def usable_group(self, generator: Generator, subpool: Subpool) -> Group:
        """The gates with which a generator of this subpool enters a circuit. Empty if it cannot."""
        group = self.orbit(generator) if subpool.symmetric else ((generator, 1.0),)
        return group if commute(group) else ()

    @functools.cached_property
    def couplings(self) -> list[Group]:
        """The model's strongest cheap couplings, one group for each orbit."""
        strength_per_cnot: dict[Group, float] = {}
        for term in layers.unitary_terms(self._liouvillian):
            if len(term.generator.sites) <= 1:
                continue
            group = self.orbit(term.generator)
            if group:
                strength = abs(term.coeff or 1.0) * len(group) / cnots(group)
                strength_per_cnot[group] = max(strength_per_cnot.get(group, 0), strength)

        # A layer leaves out very weak couplings, and stops at 12 CNOTs for each bond of a chain.
        weakest = 0.02 * max(strength_per_cnot.values(), default=0)
        most_cnots = 12 * (self.num_spins - 1)
        chosen = []
        spent = 0
        for group in sorted(strength_per_cnot, key=lambda group: -strength_per_cnot[group]):
            if spent < most_cnots and strength_per_cnot[group] > weakest:
                chosen.append(group)
                spent += cnots(group)
        return sorted(chosen, key=lambda group: (_first(group).left, _first(group).right))

    def layers_for(self, total_angle: float) -> int:
        """How many layers to start from.

        `total_angle` is the run's length times the Liouvillian's size. Layers with more than 1.25
        parameters for each direction of a symmetric superstate would add nothing.
        """
        wanted = 2 * total_angle / self.num_spins**0.5
        if self.num_spins <= 6:  # The count goes through all 4^N words.
            per_layer = len(self._site_groups) + len(self.couplings)
            wanted = min(wanted, 1.25 * self._symmetric_dimension() / per_layer)
        return int(np.clip(np.ceil(wanted), 1, 1000))

    def _symmetric_dimension(self) -> int:
        """The number of orbits of Pauli words. Each word takes the least label in its orbit."""
        labels = np.arange(4**self.num_spins).reshape((4,) * self.num_spins)
        while True:
            merged = np.min([labels, *(labels.transpose(p) for p in self.symmetries)], axis=0)
            if np.array_equal(merged, labels):
                return len(np.unique(labels))
            labels = merged

    @functools.cached_property
    def _site_groups(self) -> list[Group]:
        groups = layers.site_groups(site_orbits(self.symmetries, self.num_spins))
        if not self.is_closed:
            return groups
        # A generator on one wire is a commutator −i[P, ρ], as a closed model needs.
        return [group for group in groups if _first(group).weight == 1]

    @property
    def layer(self) -> list[Group]:
        """The gates of one layer: those on the sites, then the couplings."""
        return self._site_groups + self.couplings

    def pair_generators(self) -> Iterator[Generator]:
        """All gates on the pairs of spins that the model couples, those with fewest wires first."""
        pairs = [support for support in self.subpools[0].supports if len(support) == 2]
        shapes = []
        for right, left in itertools.combinations(words_up_to(2, 2), 2):
            acts_on_both = all(p + q != "II" for p, q in zip(left, right, strict=True))
            if acts_on_both:
                shapes.append(Generator((0, 1), left, right))
        for shape in sorted(shapes, key=lambda shape: shape.weight):
            for pair in pairs:
                yield shape._replace(sites=pair)

    def layered(self, count: int) -> Ansatz:
        """`count` layers of site gates and couplings, closed by one more site gate."""
        groups = self._site_groups
        if self.couplings:  # Without them, all layers would fuse into one gate on each site.
            groups = self.layer * count + self._site_groups
        return Ansatz(self.num_spins, tuple(layers.to_rotations(groups, 0)), (0.0,) * len(groups))

    def deepened(
        self, ansatz: Ansatz, params: np.ndarray, start: float, share: float
    ) -> Ansatz | None:
        """The circuit with more layers and the same state, or None if they could add nothing.

        A layer of couplings C(θ) becomes C(θ/2) S C(θ/2), where the new site gates S start as the
        identity. That is done to a `share` of those layers, the ones with the largest angles. A
        whole layer at angle zero would not do, as its tangents are those of its neighbours.
        """
        rotations = list(ansatz.layer_rotations)
        spans = self._coupling_layers(rotations)

        def total_angle(span: slice) -> float:
            return sum(abs(gate.weight * params[gate.param]) for gate in rotations[span])

        present = {gate.generator for gate in rotations}
        site_groups = [group for group in self._site_groups if _first(group) in present]
        if not spans or not site_groups or self.spans_all(ansatz):
            return None
        chosen = sorted(spans, key=total_angle, reverse=True)[: math.ceil(share * len(spans))]
        count = ansatz.num_params
        # The last goes first, so that an insertion does not shift those still to come.
        for span in sorted(chosen, key=lambda span: -span.start):
            half = [gate._replace(weight=gate.weight / 2) for gate in rotations[span]]
            rotations[span] = [*half, *layers.to_rotations(site_groups, count), *half]
            count += len(site_groups)
        starts = ansatz.starts + (start,) * (count - ansatz.num_params)
        return Ansatz(ansatz.num_spins, tuple(rotations), starts, ansatz.dampings)

    def spans_all(self, ansatz: Ansatz) -> bool:
        """Whether a circuit has so many layers of couplings that more would add no direction."""
        spans = self._coupling_layers(ansatz.layer_rotations)
        gates_per_layer = max(sum(map(len, self.couplings)), 1)
        count = sum(span.stop - span.start for span in spans) // gates_per_layer
        return count >= self.layers_for(np.inf)

    def _coupling_layers(self, rotations: Sequence[Rotation]) -> list[slice]:
        """The stretches of a circuit that hold only commuting couplings of the model."""
        of_model = {generator for group in self.couplings for generator, _ in group}
        spans: list[slice] = []
        for index, gate in enumerate(rotations):
            if gate.generator not in of_model:
                continue
            last = spans[-1] if spans and spans[-1].stop == index else None
            if last and all(gate.generator.commutes_with(g.generator) for g in rotations[last]):
                spans[-1] = slice(last.start, index + 1)
            else:
                spans.append(slice(index, index + 1))
        return spans

    @functools.cached_property
    def subpools(self) -> list[Subpool]:
        """Ever wider pools: the model's own pairs, then larger supports, then no symmetry."""
        spins = range(self.num_spins)
        term_supports = set()
        for part in self._liouvillian.parts:
            for acts in np.unique((part.left | part.right) > 0, axis=0):
                term_supports.add(tuple(np.flatnonzero(acts).tolist()))
        pairs = sorted({pair for term in term_supports for pair in itertools.combinations(term, 2)})
        coupled = {site for pair in pairs for site in pair}
        uncoupled = [(site,) for site in spins if site not in coupled]

        def is_connected(triple: tuple[int, ...]) -> bool:
            return sum(pair in pairs for pair in itertools.combinations(triple, 2)) > 1

        all_pairs = list(itertools.combinations(spins, min(2, self.num_spins)))
        wide_terms = sorted(term for term in term_supports if 2 < len(term) <= _WIDEST_GATE)
        triples = list(itertools.combinations(spins, 3))
        widest = []
        if self.num_spins <= 5:  # There are so few sets of three or four sites that all are tried.
            widest = list(itertools.combinations(spins, _WIDEST_GATE))
        else:
            triples = list(filter(is_connected, triples))

        by_width: list[Sequence[tuple[int, ...]]] = [
            uncoupled + pairs,
            all_pairs + (wide_terms + triples)[:60],  # This bounds the work of scoring.
            widest,
        ]
        distinct = [tuple(dict.fromkeys(supports)) for supports in by_width if supports]
        subpools = [Subpool(supports, symmetric=True) for supports in distinct]
        if self.symmetries:
            subpools += [Subpool(supports, symmetric=False) for supports in distinct]
        return subpools


def insert(ansatz: Ansatz, additions: Sequence[tuple[int, Group]], start: float) -> Ansatz:
    """Put each group, with a new parameter, before the rotation at its position."""
    rotations: list[Rotation] = list(ansatz.layer_rotations)
    # The last position goes first, so that an insertion does not shift those still to come.
    for index in sorted(range(len(additions)), key=lambda index: -additions[index][0]):
        position, group = additions[index]
        rotations[position:position] = layers.to_rotations([group], ansatz.num_params + index)
    starts = ansatz.starts + (start,) * len(additions)
    return Ansatz(ansatz.num_spins, tuple(rotations), starts, ansatz.dampings)
