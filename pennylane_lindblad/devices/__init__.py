"""The five PennyLane devices."""
