"""An evolution as a PennyLane operation, for any state and with derivatives."""
