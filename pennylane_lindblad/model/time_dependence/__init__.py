"""Functions of time: calling them, and finding their pulses."""
