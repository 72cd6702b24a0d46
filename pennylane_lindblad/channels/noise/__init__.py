"""Noise, as what happens after each gate that a circuit may have."""
