"""The PennyLane devices `lindblad.mixed` and `lindblad.variational`."""
