"""A `LayerLayout` at given parameters: its fused site gates, their tangents, and its circuits."""

import functools
import math
from collections.abc import Hashable
from typing import NamedTuple, Self

import numpy as np

from pennylane_lindblad.circuits.synthesis.builder import Builder
from pennylane_lindblad.circuits.synthesis.unitaries import (
    MAGIC,
    NEGLIGIBLE,
    ROW_MAJOR,
    kron,
    split_product,
)
from pennylane_lindblad.variational.ansatz.gates import (
    SITE_NORM_SQUARED,
    SITE_WORDS,
    Generator,
    Rotation,
    angle_of,
    site_matrix,
)
from pennylane_lindblad.variational.ansatz.preparation import prepare_factor
from pennylane_lindblad.variational.ansatz.synthesis import apply_gate, row_major, site_rotation
from pennylane_lindblad.variational.measurement.circuits import (
    BoundCircuit,
    Direction,
    Register,
    rotate_against_identity,
    rotate_apart,
)
from pennylane_lindblad.variational.measurement.layer_layout import (
    PLANES,
    SITE_GENERATORS,
    LayerLayout,
)
from pennylane_lindblad.variational.measurement.sums import WordSum

_TO_MAGIC = MAGIC @ ROW_MAJOR.conj().T
"""From the row-major basis to the magic one, where an SO(4) gate is a product on the two wires."""


class SiteGate(NamedTuple):
    """An SO(4) gate O, and (∂O/∂θ) · Oᵀ for each entry of `params`, which may repeat."""

    matrix: np.ndarray
    params: list[int]
    generators: np.ndarray


class LayerCircuit(BoundCircuit):
    """`site_gates` has the fused gate at each cut and site that has one."""

    layout: LayerLayout

    def __init__(self, layout: LayerLayout, params: np.ndarray, register: Register) -> None:
        super().__init__(layout, params, register)
        self.site_gates = _site_gates(layout, params)

    @functools.cached_property
    def _pivots(self) -> dict[int, int]:
        """For each site that starts with a general gate O on a known vector v, an axis of Ov.

        The unit 4-vector Ov has only three tangents. The three planes that contain the axis of its
        largest entry give all of them, so the other three generators need not be measured.
        """
        pivots = {}
        for (cut, site), planes in self.layout.planes.items():
            if cut == 0 and site in self.layout.product_sites and len(planes) == len(PLANES):
                vector = self.site_gates[0, site].matrix @ self.layout.product_sites[site]
                # The weights break the tie between a pure state's trace and its Bloch vector.
                pivots[site] = int(np.argmax(np.abs(vector) * [1.01, 1, 1, 1]))
        return pivots

    def _planes(self) -> dict[tuple[int, int], list[int]]:
        """The generators that are measured for each site gate."""
        planes = dict(self.layout.planes)
        for site, pivot in self._pivots.items():
            planes[0, site] = [k for k, axes in enumerate(PLANES) if pivot in axes]
        return planes

    @property
    def plan_key(self) -> Hashable:
        return self.layout, *self._pivots.values()

    def directions(self) -> list[Direction]:
        """Each is summed over the sites of an orbit."""
        layout = self.layout
        on_sites = []
        for (cut, site), planes in self._planes().items():
            for plane in planes:
                terms = [(Generator((j,), *SITE_WORDS[plane]), 1.0) for j in layout.orbit[site]]
                on_sites.append(Direction(cut, WordSum.of_generators(terms, layout.num_spins)))
        return on_sites + [direction for _, direction in layout.couplings]

    def jacobian(self) -> np.ndarray:
        unit = np.eye(len(self.params))
        rows = []
        for (cut, site), planes in self._planes().items():
            matrix, owners, generators = self.site_gates[cut, site]
            if cut == 0 and site in self._pivots:
                # Only the action on this vector has to be matched, by least squares.
                vector = matrix @ self.layout.product_sites[site]
                basis = SITE_GENERATORS[planes] @ vector
                weights = np.linalg.solve(basis @ basis.T, basis @ (generators @ vector).T)
            else:
                overlaps = SITE_GENERATORS[planes].reshape(-1, 16) @ generators.reshape(-1, 16).T
                weights = overlaps / SITE_NORM_SQUARED
            rows.append(weights @ unit[owners])
        return np.vstack([*rows, unit[[param for param, _ in self.layout.couplings]]])

    def distance_bound(self, other: Self) -> float:
        """The sum of the gates' distances in the operator norm."""
        on_sites = 0.0
        for place, gate in self.site_gates.items():
            on_sites += float(np.linalg.norm(gate.matrix - other.site_gates[place].matrix, 2))
        couplings = [gate for layer in self.layout.layers for gate in layer.couplings]
        return on_sites + self._rotations_distance(couplings, other)

    def add_two_segments(self, circuit: Builder, other: Self, cut: int, ancilla: int) -> None:
        for gate in self.layout.layers[cut - 1].couplings if cut > 0 else []:
            angles = angle_of(gate, self.params), angle_of(gate, other.params)
            rotate_apart(circuit, gate, angles, ancilla)
        for site in self.layout.layers[cut].sites:
            first, second = (branch.site_gates[cut, site].matrix for branch in (self, other))
            # Both branches get the first gate. Branch 1 then gets second · firstᵀ, wire by wire.
            circuit.site(_TO_MAGIC @ row_major(first), site)
            difference = MAGIC @ second @ first.T @ MAGIC.conj().T
            for side, factor in enumerate(split_product(difference)):
                circuit.controlled(ancilla, factor, 2 * site + side)
            circuit.site(_TO_MAGIC.conj().T, site)

    def add_against_identity(self, circuit: Builder, ancilla: int) -> None:
        layout = self.layout
        for factor, sites in layout.factors:
            if len(sites) > 1:
                prepare_factor(circuit, factor, sites, control=ancilla)
        for site, vector in layout.product_sites.items():
            if (0, site) in self.site_gates:
                vector = self.site_gates[0, site].matrix @ vector
            beta, bloch_rotation = _diagonalised(vector)
            # Prepare cos β |00⟩ + sin β |11⟩ in branch 1, and the identity, β = π/4, in branch 0.
            circuit.rotate("Y", 3 * np.pi / 4 - beta, 2 * site)
            circuit.cnot(ancilla, 2 * site)
            circuit.rotate("Y", beta - np.pi / 4, 2 * site)
            circuit.cnot(2 * site, 2 * site + 1)
            circuit.site(bloch_rotation, site)
        for cut, layer in enumerate(layout.layers):
            for site in layer.sites:
                if cut > 0 or site not in layout.product_sites:
                    _site_gate_against_identity(circuit, self.site_gates[cut, site], site, ancilla)
            for gate in layer.couplings:
                rotate_against_identity(circuit, gate, angle_of(gate, self.params), ancilla)

    def _is_prepared_late(self, site: int) -> bool:
        return site in self.layout.product_sites

    def _add_shared(self, circuit: Builder, cut: int) -> None:
        """What comes before a segment's site gates: couplings, or an entangled start."""
        if cut > 0:
            for gate in self.layout.layers[cut - 1].couplings:
                apply_gate(circuit, gate, self.params)
            return
        for factor, sites in self.layout.factors:
            if len(sites) > 1:
                prepare_factor(circuit, factor, sites)

    def _add_site(self, circuit: Builder, cut: int, site: int) -> None:
        if cut == 0 and site in self.layout.product_sites:
            prepare_factor(circuit, self.layout.product_sites[site], range(site, site + 1))
        if (cut, site) in self.site_gates:
            circuit.site(row_major(self.site_gates[cut, site].matrix), site)


def _site_gates(layout: LayerLayout, params: np.ndarray) -> dict[tuple[int, int], SiteGate]:
    if layout.dampings:
        first, derivatives = layout.dampings.rotations(params, layout.anchors)
    gates: dict[tuple[int, int], SiteGate] = {}
    for cut, layer in enumerate(layout.layers):
        for site, run in sorted(layer.sites.items()):
            if layout.orbit[site][0] != site:
                gates[cut, site] = gates[cut, layout.orbit[site][0]]
                continue
            matrix = np.eye(4)
            generators = []
            owners = [param for param, _ in layout.dampings_on(site)] if cut == 0 else []
            if owners:
                matrix = first[site]
                generators = list(matrix.T @ derivatives[: len(owners), site])
            # The generators are collected as they act before the gate, and then moved past it.
            for gate in run:
                generator = site_matrix(gate.generator.left, gate.generator.right)
                generators.append(gate.weight * matrix.T @ generator @ matrix)
                owners.append(gate.param)
                matrix = site_rotation(gate, params) @ matrix
            gates[cut, site] = SiteGate(matrix, owners, matrix @ np.array(generators) @ matrix.T)
    return gates


def _diagonalised(vector: np.ndarray) -> tuple[float, np.ndarray]:
    """β and U ⊗ U* such that the site's state is U ⊗ U* (cos β |00⟩ + sin β |11⟩)."""
    values, basis = np.linalg.eigh((ROW_MAJOR @ vector).reshape(2, 2))
    return math.atan2(values[1], values[0]), kron(basis, basis.conj())


def _site_gate_against_identity(circuit: Builder, gate: SiteGate, site: int, ancilla: int) -> None:
    """An SO(4) gate is a rotation in the plane of I and Z, between two of the Bloch sphere.

    Only the middle one changes the identity, and needs the control.
    """
    matrix = gate.matrix
    if np.abs(matrix[:, 0] - [1, 0, 0, 0]).max() < NEGLIGIBLE:
        circuit.site(row_major(matrix), site)
        return
    beta, bloch_rotation = _diagonalised(matrix[:, 0])
    middle = Rotation(Generator((site,), "Y", "X"), 0)
    sense = np.sign(site_matrix("Y", "X")[3, 0])  # In which this generator rotates I towards Z.
    angle = sense * (np.pi / 4 - beta) / 2
    undo_middle = row_major(site_rotation(middle, np.array([angle])).T)
    circuit.site(undo_middle @ bloch_rotation.conj().T @ row_major(matrix), site)
    rotate_apart(circuit, middle, (0.0, angle), ancilla)
    circuit.site(bloch_rotation, site)
