"""Circuits as lists of blocks: their gates, their rewriting, and their Pauli transfer maps."""
