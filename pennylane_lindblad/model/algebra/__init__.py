"""Pauli words, and the states and Liouvillians that are written in them."""
