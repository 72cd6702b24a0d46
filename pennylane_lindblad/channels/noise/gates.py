"""The wires and the gates that noise may fall on."""

import itertools
from collections.abc import Hashable, Sequence

from pennylane_lindblad.channels.circuits.blocks import ANCILLA
from pennylane_lindblad.channels.model.terms import Terms
from pennylane_lindblad.utils import limits

ANCILLA_LABEL = "ancilla"
"""The wire on which a noise model's conditions see the ancilla."""

WHY_WIRES = "one for each spin, and an ancilla if there are jumps"


def labels_with_ancilla(wires: Sequence[Hashable]) -> tuple[Hashable, ...]:
    """The model's wires, and then the ancilla's."""
    return (*wires, ANCILLA_LABEL if ANCILLA_LABEL not in wires else (ANCILLA_LABEL,))


def possible_gates(terms: Terms) -> list[tuple[str, tuple[int, ...]]]:
    """The name and the sites of every gate that a fit may use."""
    spins = range(terms.num_spins)
    is_small = terms.num_spins <= limits.SIMULATOR_SPINS
    pairs = [*(itertools.combinations(spins, 2) if is_small else terms.graph.edges)]
    pairs += [(spin, ANCILLA) for spin in spins]
    turns = [("R" + axis, (site,)) for site in (*spins, ANCILLA) for axis in "XYZ"]
    return [*turns, *(("CNOT", pair[::way]) for pair in pairs for way in (1, -1))]
