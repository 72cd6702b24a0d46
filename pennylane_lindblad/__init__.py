"""Open quantum systems with variational circuits in PennyLane."""

from pennylane_lindblad.ansatz.circuit import Ansatz
from pennylane_lindblad.ansatz.templates import AnsatzLayers, AnsatzState, SuperstatePrep
from pennylane_lindblad.ansatz.trotter import TrotterAnsatz
from pennylane_lindblad.correlations import autocorrelation, correlation
from pennylane_lindblad.costs import Forecast, forecast
from pennylane_lindblad.dynamics import solve, solve_adjoint
from pennylane_lindblad.equation import mclachlan
from pennylane_lindblad.errors import AccuracyWarning
from pennylane_lindblad.estimators.device import Execution
from pennylane_lindblad.estimators.device.transforms import hadamard_tests
from pennylane_lindblad.gradients import gradient
from pennylane_lindblad.methods.regularization import LCurve, Tikhonov, TruncatedSVD
from pennylane_lindblad.methods.tdva import TDVA
from pennylane_lindblad.methods.vtc import VTC
from pennylane_lindblad.model import stock as models
from pennylane_lindblad.model.lindbladian import Lindbladian
from pennylane_lindblad.result import Resources, Result, load
from pennylane_lindblad.steady import steady_state
from pennylane_lindblad.sweeps import sweep

__all__ = [
    "AccuracyWarning",
    "Ansatz",
    "AnsatzLayers",
    "AnsatzState",
    "Execution",
    "Forecast",
    "LCurve",
    "Lindbladian",
    "Resources",
    "Result",
    "SuperstatePrep",
    "TDVA",
    "Tikhonov",
    "TrotterAnsatz",
    "TruncatedSVD",
    "VTC",
    "autocorrelation",
    "correlation",
    "forecast",
    "gradient",
    "hadamard_tests",
    "load",
    "mclachlan",
    "models",
    "solve",
    "solve_adjoint",
    "steady_state",
    "sweep",
]
