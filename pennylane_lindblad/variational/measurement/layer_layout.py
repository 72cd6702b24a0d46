"""The layout of a circuit of the model's own gates, in layers.

A layer is one SO(4) gate on each site, then couplings that commute. Cut k lies between the two
parts of layer k. However many rotations make up a site's gate, its tangents are combinations of the
six generators of SO(4). Sites that a symmetry maps to each other share their directions.

A and C of the Ising rings of two and three spins, with and without decay, take 3 to 13 times fewer
circuits than with a `GateLayout`, which also lacks the damping gates. The circuits have 40% to 85%
of the CNOTs, and the shot noise at the same total of shots is about the same or lower.
"""

import collections
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from pennylane_lindblad.model.algebra.liouvillian import Liouvillian
from pennylane_lindblad.model.algebra.pauli import from_index
from pennylane_lindblad.model.algebra.superstate import Superstate
from pennylane_lindblad.model.algebra.symmetry import Permutation, site_orbits
from pennylane_lindblad.variational.ansatz.circuit import Ansatz
from pennylane_lindblad.variational.ansatz.damping import DampingLayer
from pennylane_lindblad.variational.ansatz.gates import (
    SITE_WORDS,
    Generator,
    Rotation,
    is_layer_gate,
    site_matrix,
)
from pennylane_lindblad.variational.ansatz.preparation import factor_sites
from pennylane_lindblad.variational.measurement.circuits import Direction, Layout
from pennylane_lindblad.variational.measurement.sums import WordSum, orbits

SITE_GENERATORS = np.array([site_matrix(*pair) for pair in SITE_WORDS])

PLANES = [tuple(np.argwhere(matrix)[0].tolist()) for matrix in SITE_GENERATORS]
"""The two axes of the Pauli basis that each site generator rotates into each other."""


class Layer(NamedTuple):
    """The run of rotations on each site that has one, and then the couplings."""

    sites: dict[int, tuple[Rotation, ...]]
    couplings: list[Rotation]


class LayerLayout(Layout):
    """The layers of an ansatz on a state, and the symmetries of the model that they keep.

    Attributes:
        layers: The gates.
        anchors: Each site's initial 4-vector, from which the damping gates are computed.
        factors: The factors of the initial superstate, each with its sites.
        product_sites: The 4-vector of each site that is a factor of its own.
        orbit: For each site, those that the symmetries map it to.
        planes: For a cut and the first site of an orbit, the generators that its tangents need.
        couplings: The directions of the couplings, each after its parameter.
    """

    def __init__(
        self, ansatz: Ansatz, state: Superstate, symmetries: Sequence[Permutation]
    ) -> None:
        super().__init__(ansatz, state)
        self.layers = _layers(ansatz)
        self.last_cut = len(self.layers) - 1
        self.anchors = np.asarray(state.anchors())
        self.factors = factor_sites(state)
        self.product_sites = {sites[0]: factor for factor, sites in self.factors if len(sites) == 1}
        self.dampings = DampingLayer.of(ansatz) if ansatz.dampings else None
        kept = list(filter(self._keeps, _some_elements(symmetries)))
        if set(symmetries) <= set(kept):
            kept = list(symmetries)
        self.permutations = kept
        self.orbit = {site: orbit for orbit in site_orbits(kept, self.num_spins) for site in orbit}

        self.planes: dict[tuple[int, int], list[int]] = {}
        for cut, layer in enumerate(self.layers):
            for site, run in layer.sites.items():
                if self.orbit[site][0] == site:
                    is_damped = cut == 0 and self.dampings_on(site)
                    self.planes[cut, site] = list(range(6)) if is_damped else _closure(run)
        self.couplings = self._coupling_directions()

    def dampings_on(self, site: int) -> list[tuple[int, object]]:
        """The parameter and the matrix of each damping gate on a site."""
        return [(gate.param, gate.matrix) for gate in self.ansatz.dampings if gate.site == site]

    def dimension(self, liouvillian: Liouvillian) -> int:
        has_couplings = liouvillian.couples_spins or any(layer.couplings for layer in self.layers)
        if has_couplings or len(self.product_sites) < self.num_spins:
            return self._symmetric_dimension
        # The state stays a product. A site's unit 4-vector has three directions to move in, or two
        # if the model and the gates are unitary on ρ.
        gates = self.ansatz.layer_rotations
        is_unitary = not self.ansatz.dampings and all(g.generator.right == "I" for g in gates)
        num_orbits = len({orbit[0] for orbit in self.orbit.values()})
        return num_orbits * (2 if liouvillian.is_closed and is_unitary else 3)

    @functools.cached_property
    def _symmetric_dimension(self) -> int:
        """The orbits of Pauli words, less one for the norm. Above four spins, an upper bound."""
        if self.num_spins > 4:
            return 4**self.num_spins - 1
        words = 4 * from_index(np.arange(4**self.num_spins), self.num_spins)
        _, labels = orbits(words, self.permutations)
        return int(labels.max())

    def _coupling_directions(self) -> list[tuple[int, Direction]]:
        """A coupling's generator may act at cut k or k + 1. As few cuts as possible are used."""
        directions = []
        used = {cut for cut, layer in enumerate(self.layers) if layer.sites}
        for k in reversed(range(self.last_cut)):
            # Cut k + 1 follows the couplings directly only if no site gate stands between.
            may_wait = not self.layers[k + 1].sites
            is_next_last = k + 1 == self.last_cut
            saves_a_cut = is_next_last or (k + 1 in used and k not in used)
            cut = k + 1 if may_wait and saves_a_cut else k
            used.add(cut)
            terms = collections.defaultdict(list)
            for generator, param, weight in self.layers[k].couplings:
                terms[param].append((generator, weight))
            for param, group in terms.items():
                directions.append(
                    (param, Direction(cut, WordSum.of_generators(group, self.num_spins)))
                )
        return directions

    def _keeps(self, images: Permutation) -> bool:
        """Whether a permutation of the sites leaves the circuit as it is."""
        for site, image in enumerate(images):
            dampings = self.dampings_on(site)
            if dampings != self.dampings_on(image):
                return False
            if dampings and np.abs(self.anchors[site] - self.anchors[image]).max() > 1e-12:
                return False
        identity = tuple(range(self.num_spins))
        for sites, couplings in self.layers:
            runs = {
                site: [(left, right, param, weight) for (_, left, right), param, weight in run]
                for site, run in sites.items()
            }
            if any(runs.get(images[site]) != run for site, run in runs.items()):
                return False
            if _moved(couplings, images) != _moved(couplings, identity):
                return False
        return True


def _moved(couplings: list[Rotation], images: Permutation) -> collections.Counter:
    """The couplings after a permutation of the sites, in no order."""
    counts: collections.Counter = collections.Counter()
    for generator, param, weight in couplings:
        image, sign = Generator.ordered({images[j]: p for j, p in generator.letters().items()})
        counts[image, param, round(sign * weight, 13)] += 1
    return counts


def _some_elements(generators: Sequence[Permutation]) -> list[Permutation]:
    """The generators and some of their products, as a circuit may keep only a subgroup."""
    elements = list(generators)
    for element in elements:
        for generator in generators:
            product = tuple(element[j] for j in generator)
            if len(elements) < 200 and product not in elements:  # There may be N! of them.
                elements.append(product)
    return [element for element in elements if list(element) != sorted(element)]


def _closure(run: Sequence[Rotation]) -> list[int]:
    """The Lie algebra that a run generates: the planes of all pairs of axes that it connects."""
    links = sum(np.abs(site_matrix(gate.generator.left, gate.generator.right)) for gate in run)
    labels = scipy.sparse.csgraph.connected_components(links)[1]
    return [k for k, (i, j) in enumerate(PLANES) if labels[i] == labels[j]]


def _layers(ansatz: Ansatz) -> list[Layer]:
    """Put each gate in the earliest layer that it can reach. The last has no couplings."""
    layers: dict[int, Layer] = collections.defaultdict(lambda: Layer({}, []))
    layers[0].sites.update({gate.site: () for gate in ansatz.dampings})
    # For each site: the layer of its last site gate, and the couplings since, each with its layer.
    site_layer = [0] * ansatz.num_spins
    couplings_since: list[list[tuple[Generator, int]]] = [[] for _ in site_layer]
    for sites, gates in ansatz.blocks:
        run = tuple(filter(is_layer_gate, gates))
        earlier = [coupling for site in sites for coupling in couplings_since[site]]
        if len(sites) == 1:
            (site,) = sites
            site_layer[site] = max((k + 1 for _, k in earlier), default=0)
            layers[site_layer[site]].sites[site] = run
            couplings_since[site] = []
            continue
        generator = run[0].generator
        after_couplings = [k + 1 for other, k in earlier if not generator.commutes_with(other)]
        after_site_gates = [site_layer[site] for site in sites]
        index = max(after_couplings + after_site_gates)
        layers[index].couplings.append(run[0])
        for site in sites:
            couplings_since[site].append((generator, index))
    last = max(layers)
    if layers[last].couplings:
        last += 1
    return [layers[k] for k in range(last + 1)]
