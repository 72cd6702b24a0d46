"""Circuits as data, and the PennyLane templates made from them."""
