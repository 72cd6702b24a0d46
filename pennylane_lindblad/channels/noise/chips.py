"""The noise of a chip's gates, from its calibration, on the qubits that the model would get."""

import collections
import itertools
from typing import Any

import numpy as np

from pennylane_lindblad.channels.circuits.blocks import ANCILLA
from pennylane_lindblad.channels.circuits.tensors import Noise
from pennylane_lindblad.channels.model.splitting import rough_cnots
from pennylane_lindblad.channels.model.terms import Terms
from pennylane_lindblad.channels.noise.gates import WHY_WIRES, possible_gates
from pennylane_lindblad.devices.chips.placement import place
from pennylane_lindblad.devices.chips.topology import Topology
from pennylane_lindblad.devices.needs import Needs, Places

_LAYERS = 3
"""A typical circuit's, which weigh its gates against its read-out in the choice of qubits."""

_PULSES = 2 / 3
"""For each rotation. Three in a row are compiled to two pulses."""


def _needs(terms: Terms, has_room: bool) -> Needs:
    spins, couplings = terms.num_spins, collections.Counter[tuple[int, int]]()
    for part in terms.parts:
        if part.is_jump:
            pairs = [(site, spins + part.sites[0]) for site in part.sites]
        else:
            pairs = list(itertools.pairwise(part.sites))
        couplings.update({pair: _LAYERS * rough_cnots(part) // len(pairs) for pair in pairs})
    has_jumps = any(part.is_jump for part in terms.parts)
    return Needs(spins, WHY_WIRES, couplings, spins * (has_jumps or has_room))


def from_backend(backend: Any, terms: Terms) -> tuple[Noise, Places]:
    """Each gate depolarises its qubits, with the error that the backend states for it."""
    if backend.target.build_coupling_map() is None or not (chip := Topology(backend)).is_calibrated:
        raise ValueError(
            f"noise is the backend {backend.name!r}, which has no calibration of its gates. "
            "Describe the noise as a qp.NoiseModel."
        )
    spins = terms.num_spins
    places, table = place(_needs(terms, len(chip.graph) > spins), chip), {}
    for name, sites in possible_gates(terms):
        wires = [spins + max(*sites, 0) if site == ANCILLA else site for site in sites]
        size = 2 ** len(sites)
        if max(wires) >= len(places):  # No qubit is left for an ancilla.
            error = 1.0
        elif name == "CNOT":
            error = chip.cnot_error(*(places[wire] for wire in wires))
        else:
            turns = chip.turn[list(places[spins:]) if sites == (ANCILLA,) else [places[wires[0]]]]
            error = _PULSES * turns.mean()
        kept = max(1 - error * size / (size - 1), 0)
        table[name, sites] = np.diag([1, *[kept] * (size**2 - 1)])
    return table, (backend.name, places)
