"""An ansatz in layers, and a fixed set of directions in which its tangents are measured.

A layer is a gate on each site, then couplings that commute. *Cut* k lies between the two parts of
layer k. Each tangent is a combination of *directions*: fixed generators that act at some cut.
A device measures their inner products, and the combination is classical.
"""

import collections
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from pennylane_lindblad.superstate.ansatz.circuit import Ansatz
from pennylane_lindblad.superstate.ansatz.damping import DampingLayer
from pennylane_lindblad.superstate.ansatz.gates import (
    SITE_NORM_SQUARED,
    SITE_WORDS,
    Generator,
    Rotation,
    is_plain,
    site_matrix,
)
from pennylane_lindblad.superstate.ansatz.preparation import factor_sites
from pennylane_lindblad.superstate.ansatz.synthesis import site_rotation
from pennylane_lindblad.superstate.measurement.sums import WordSum, orbits
from pennylane_lindblad.system.algebra.pauli import from_index
from pennylane_lindblad.system.algebra.superstate import Superstate
from pennylane_lindblad.system.algebra.symmetry import Permutation, site_orbits

_GENERATORS = np.array([site_matrix(*pair) for pair in SITE_WORDS])
_PLANES = [tuple(np.argwhere(matrix)[0].tolist()) for matrix in _GENERATORS]
"""The two axes of the Pauli basis that each site generator rotates into each other."""

_MAX_GROUP = 200
"""The most elements of the symmetry group that are tried. It may have N! of them."""

_COUNTED_SPINS = 4
"""Up to this many spins, the symmetric superstates are counted among all 4^N words."""


Pivots = tuple[int, ...]
"""For each first gate that acts on a known 4-vector, the largest entry of the result."""

_ALL_PLANES = list(range(len(SITE_WORDS)))

_PIVOT_BIAS = np.array([1.01, 1, 1, 1])
"""Breaks the tie between a pure state's identity part and its Bloch vector."""

_DECIMALS = 13
"""The decimals to which the weights of two couplings are compared."""

_SAME_ANCHOR = 1e-12


class Layer(NamedTuple):
    """The run of rotations on each site that has one, and then the couplings."""

    sites: dict[int, tuple[Rotation, ...]]
    couplings: list[Rotation]


class Direction(NamedTuple):
    """The vector made by applying `operator` at `cut`, and then the rest of the circuit."""

    cut: int
    operator: WordSum


class SiteGate(NamedTuple):
    """An SO(4) gate O, and (∂O/∂θ) · Oᵀ for each entry of `params`, which may repeat."""

    matrix: np.ndarray
    params: list[int]
    generators: np.ndarray


class LayerLayout:
    """The layers of an ansatz on a state, and the symmetries of the model that they keep.

    Attributes:
        layers: The gates.
        anchors: Each site's initial 4-vector, from which the damping gates are computed.
        factors: The factors of the initial superstate, each with its sites.
        product_sites: The 4-vector of each site that is a factor of its own.
        permutations: The symmetries.
    """

    def __init__(
        self, ansatz: Ansatz, state: Superstate, symmetries: Sequence[Permutation]
    ) -> None:
        self.ansatz = ansatz
        self.state = state
        self.num_spins = ansatz.num_spins
        self.layers = _layers(ansatz)
        self.anchors = np.asarray(state.anchors())
        self.factors = factor_sites(state)
        self.product_sites = {sites[0]: factor for factor, sites in self.factors if len(sites) == 1}
        self.permutations = [p for p in _some_elements(symmetries) if self._keeps(p)]
        if set(symmetries) <= set(self.permutations):
            self.permutations = list(symmetries)
        self._dampings = DampingLayer.of(ansatz) if ansatz.dampings else None
        self._damped = collections.Counter(gate.site for gate in ansatz.dampings)
        self._orbit: dict[int, Sequence[int]] = {}
        for orbit in site_orbits(self.permutations, self.num_spins):
            self._orbit.update(dict.fromkeys(orbit, orbit))

        # For each (cut, first site of an orbit), the site generators that its tangents need.
        self._planes: dict[tuple[int, int], list[int]] = {}
        # On these sites a general gate of SO(4) acts first, on a known unit vector. That has only
        # three directions to move in, so three of the six generators give all its tangents.
        self._pivoted: list[int] = []
        for cut, layer in enumerate(self.layers):
            for site, run in layer.sites.items():
                if self._orbit[site][0] != site:
                    continue
                is_damped = cut == 0 and self._damped[site] > 0
                planes = _ALL_PLANES if is_damped else _closure(run)
                self._planes[cut, site] = planes
                if cut == 0 and site in self.product_sites and planes == _ALL_PLANES:
                    self._pivoted.append(site)
        self._couplings = self._coupling_directions()

    @property
    def last_cut(self) -> int:
        """The cut at the end of the circuit."""
        return len(self.layers) - 1

    def symmetries_at(self, cut: int) -> Sequence[Permutation]:
        """The symmetries of the state at a cut. They are the same at all of them."""
        return self.permutations

    @functools.cached_property
    def dimension(self) -> int:
        """How many directions a unit superstate with these symmetries can move in, at most."""
        if self.num_spins > _COUNTED_SPINS:
            return 4**self.num_spins - 1
        words = 4 * from_index(np.arange(4**self.num_spins), self.num_spins)
        _, labels = orbits(words, self.permutations)
        return int(labels.max())  # One less than the number of orbits, as the norm is fixed.

    def product_dimension(self, *, is_closed: bool) -> int | None:
        """The directions open to a state that stays a product, if the circuit keeps it one.

        A site's unit 4-vector has three. Two are left if the model and the gates are unitary on ρ.
        """
        has_couplings = any(layer.couplings for layer in self.layers)
        if len(self.product_sites) < self.num_spins or has_couplings:
            return None
        orbits = {orbit[0] for orbit in self._orbit.values()}
        gates = self.ansatz.plain_rotations
        is_unitary = not self.ansatz.dampings and all(g.generator.right == "I" for g in gates)
        return len(orbits) * (2 if is_closed and is_unitary else 3)

    def site_gates(self, params: np.ndarray) -> dict[tuple[int, int], SiteGate]:
        """The fused gate at each (layer, site) that has one."""
        if self._dampings:
            first, derivatives = self._dampings.rotations(params, self.anchors)
        gates: dict[tuple[int, int], SiteGate] = {}
        for cut, layer in enumerate(self.layers):
            for site, run in sorted(layer.sites.items()):
                if self._orbit[site][0] != site:
                    gates[cut, site] = gates[cut, self._orbit[site][0]]
                    continue
                matrix = np.eye(4)
                owners = []
                generators = []
                count = self._damped[site]
                if cut == 0 and self._dampings and count > 0:
                    matrix = first[site]
                    owners = self._dampings.params[:count, site].tolist()
                    generators = list(matrix.T @ derivatives[:count, site])
                # The generators are collected as they act before the gate, and then moved past it.
                for gate in run:
                    generator = site_matrix(gate.generator.left, gate.generator.right)
                    generators.append(gate.weight * matrix.T @ generator @ matrix)
                    owners.append(gate.param)
                    matrix = site_rotation(gate, params) @ matrix
                after_gate = matrix @ np.array(generators) @ matrix.T
                gates[cut, site] = SiteGate(matrix, owners, after_gate)
        return gates

    def pivots(self, gates: dict[tuple[int, int], SiteGate]) -> Pivots:
        """A unit 4-vector has three tangents, spanned by the planes through its largest entry."""
        vectors = (gates[0, site].matrix @ self.product_sites[site] for site in self._pivoted)
        return tuple(int(np.argmax(np.abs(vector) * _PIVOT_BIAS)) for vector in vectors)

    def directions(self, pivots: Pivots) -> list[Direction]:
        """The directions, each summed over the sites that symmetry makes equal."""
        on_sites = []
        for (cut, first_site), planes in self._narrowed(pivots).items():
            for plane in planes:
                terms = [
                    (Generator((site,), *SITE_WORDS[plane]), 1.0)
                    for site in self._orbit[first_site]
                ]
                on_sites.append(Direction(cut, WordSum.of_generators(terms, self.num_spins)))
        return on_sites + [direction for _, direction in self._couplings]

    def jacobian(self, gates: dict[tuple[int, int], SiteGate], pivots: Pivots) -> np.ndarray:
        """The tangent of each parameter, as a column of weights for the directions."""
        unit = np.eye(self.ansatz.num_params)
        rows = [np.zeros((0, len(unit)))]
        for (cut, site), planes in self._narrowed(pivots).items():
            matrix, owners, generators = gates[cut, site]
            if cut == 0 and site in self._pivoted:
                # Only the action on this vector has to be matched, by least squares.
                vector = matrix @ self.product_sites[site]
                basis = _GENERATORS[planes] @ vector
                weights = np.linalg.solve(basis @ basis.T, basis @ (generators @ vector).T)
            else:
                overlaps = _GENERATORS[planes].reshape(-1, 16) @ generators.reshape(-1, 16).T
                weights = overlaps / SITE_NORM_SQUARED
            rows.append(weights @ unit[owners])
        return np.vstack([*rows, unit[[param for param, _ in self._couplings]]])

    def _narrowed(self, pivots: Pivots) -> dict[tuple[int, int], list[int]]:
        """The generators of each site gate, with only those through the pivot where it has one."""
        narrowed = dict(self._planes)
        for site, pivot in zip(self._pivoted, pivots, strict=True):
            narrowed[0, site] = [k for k, axes in enumerate(_PLANES) if pivot in axes]
        return narrowed

    def _coupling_directions(self) -> list[tuple[int, Direction]]:
        """A coupling's tangent may act before or after its layer's couplings: use fewest cuts."""
        found = []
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
                found.append((param, Direction(cut, WordSum.of_generators(group, self.num_spins))))
        return found

    def _keeps(self, images: Permutation) -> bool:
        """Whether a permutation of the sites leaves the circuit as it is."""
        for site, image in enumerate(images):
            dampings = self._dampings_on(site)
            if dampings != self._dampings_on(image):
                return False
            if dampings and np.abs(self.anchors[site] - self.anchors[image]).max() > _SAME_ANCHOR:
                return False
        identity = tuple(range(self.num_spins))
        for sites, couplings in self.layers:
            runs = {site: _without_site(run) for site, run in sites.items()}
            if any(runs.get(images[site]) != run for site, run in runs.items()):
                return False
            if _moved(couplings, images) != _moved(couplings, identity):
                return False
        return True

    def _dampings_on(self, site: int) -> list[tuple[object, ...]]:
        return [(gate.param, gate.matrix) for gate in self.ansatz.dampings if gate.site == site]


def _without_site(run: Sequence[Rotation]) -> list[tuple[object, ...]]:
    return [(left, right, param, weight) for (_, left, right), param, weight in run]


def _moved(couplings: list[Rotation], images: Permutation) -> collections.Counter:
    """The couplings after a permutation of the sites, in no order."""
    found: collections.Counter = collections.Counter()
    for generator, param, weight in couplings:
        image, sign = Generator.ordered({images[j]: p for j, p in generator.letters().items()})
        found[image, param, round(sign * weight, _DECIMALS)] += 1
    return found


def _some_elements(generators: Sequence[Permutation]) -> list[Permutation]:
    """The generators and some of their products, as a circuit may keep only a subgroup."""
    elements = list(generators)
    for element in elements:
        for generator in generators:
            product = tuple(element[j] for j in generator)
            if len(elements) < _MAX_GROUP and product not in elements:
                elements.append(product)
    return [element for element in elements if list(element) != sorted(element)]


def _closure(run: Sequence[Rotation]) -> list[int]:
    """The generators that a run's tangents need: all planes within each connected set of axes."""
    links = sum(np.abs(site_matrix(gate.generator.left, gate.generator.right)) for gate in run)
    labels = scipy.sparse.csgraph.connected_components(links)[1]
    return [k for k, (i, j) in enumerate(_PLANES) if labels[i] == labels[j]]


def _layers(ansatz: Ansatz) -> list[Layer]:
    """Put each gate in the earliest layer that it can reach. The last has no couplings."""
    layers: dict[int, Layer] = collections.defaultdict(lambda: Layer({}, []))
    layers[0].sites.update({gate.site: () for gate in ansatz.dampings})
    # For each site: the layer of its last site gate, and the couplings since, each with its layer.
    site_layer = [0] * ansatz.num_spins
    couplings_since: list[list[tuple[Generator, int]]] = [[] for _ in site_layer]
    for sites, gates in ansatz.blocks:
        run = tuple(filter(is_plain, gates))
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
