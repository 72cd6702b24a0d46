"""Open quantum systems with variational circuits in PennyLane."""

from pennylane_lindblad import models
from pennylane_lindblad.channels.circuit_result import CircuitResources
from pennylane_lindblad.channels.measuring.result import MeasuredResources, MeasuredResult
from pennylane_lindblad.channels.operation.evolution import Evolution
from pennylane_lindblad.channels.result import CompressedResult
from pennylane_lindblad.channels.trotter_result import TrotterResult
from pennylane_lindblad.devices.execution import Execution
from pennylane_lindblad.errors import AccuracyWarning
from pennylane_lindblad.solvers.autocorrelation import autocorrelation
from pennylane_lindblad.solvers.compress import compress
from pennylane_lindblad.solvers.correlation import correlation
from pennylane_lindblad.solvers.evolve import evolve, trotter_steps
from pennylane_lindblad.solvers.forecast import Forecast, forecast
from pennylane_lindblad.solvers.gradient import gradient
from pennylane_lindblad.solvers.hadamard_tests import hadamard_tests
from pennylane_lindblad.solvers.load import load
from pennylane_lindblad.solvers.mclachlan import mclachlan
from pennylane_lindblad.solvers.overlap import overlap
from pennylane_lindblad.solvers.solve import solve
from pennylane_lindblad.solvers.solve_adjoint import solve_adjoint
from pennylane_lindblad.solvers.steady_state import steady_state
from pennylane_lindblad.solvers.sweep import sweep
from pennylane_lindblad.solvers.trotter import trotter
from pennylane_lindblad.superstate.ansatz.brick import BrickAnsatz
from pennylane_lindblad.superstate.ansatz.circuit import Ansatz
from pennylane_lindblad.superstate.ansatz.function import CircuitAnsatz
from pennylane_lindblad.superstate.ansatz.templates import AnsatzLayers, AnsatzState, SuperstatePrep
from pennylane_lindblad.superstate.ansatz.trotter import TrotterAnsatz
from pennylane_lindblad.superstate.methods.regularization import LCurve, Tikhonov, TruncatedSVD
from pennylane_lindblad.superstate.methods.tdva import TDVA
from pennylane_lindblad.superstate.methods.vtc import VTC
from pennylane_lindblad.superstate.result import Resources, Result
from pennylane_lindblad.system.lindbladian import Lindbladian

__version__ = "0.3.0"

__all__ = [
    "AccuracyWarning",
    "Ansatz",
    "AnsatzLayers",
    "AnsatzState",
    "BrickAnsatz",
    "CircuitAnsatz",
    "CircuitResources",
    "CompressedResult",
    "Evolution",
    "Execution",
    "Forecast",
    "LCurve",
    "Lindbladian",
    "MeasuredResources",
    "MeasuredResult",
    "Resources",
    "Result",
    "SuperstatePrep",
    "TDVA",
    "Tikhonov",
    "TrotterAnsatz",
    "TrotterResult",
    "TruncatedSVD",
    "VTC",
    "autocorrelation",
    "compress",
    "correlation",
    "evolve",
    "forecast",
    "gradient",
    "hadamard_tests",
    "load",
    "mclachlan",
    "models",
    "overlap",
    "solve",
    "solve_adjoint",
    "steady_state",
    "sweep",
    "trotter",
    "trotter_steps",
]
