"""The simulator's inner loops, which Numba compiles at their first use and XLA calls.

XLA cannot update an array in place while it gathers from it, and it pays a fixed price for each
small operation. These loops work in place, and skip the amplitudes that a gate leaves alone.
"""
