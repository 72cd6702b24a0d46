"""The estimator whose numbers are measured by circuits on a PennyLane device."""
