"""Open quantum systems with variational circuits in PennyLane."""

from pennylane_lindblad.ansatz.circuit import Ansatz
from pennylane_lindblad.ansatz.templates import AnsatzLayers, AnsatzState, SuperstatePrep
from pennylane_lindblad.ansatz.trotter import TrotterAnsatz
from pennylane_lindblad.errors import AccuracyWarning
from pennylane_lindblad.model.lindbladian import Lindbladian

__all__ = [
    "AccuracyWarning",
    "Ansatz",
    "AnsatzLayers",
    "AnsatzState",
    "Lindbladian",
    "SuperstatePrep",
    "TrotterAnsatz",
]
