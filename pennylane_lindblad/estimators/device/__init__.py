"""The estimator whose numbers are measured by circuits on a PennyLane device."""

from pennylane_lindblad.estimators.device.estimator import DeviceEstimator
from pennylane_lindblad.estimators.device.options import Execution

__all__ = ["DeviceEstimator", "Execution"]
