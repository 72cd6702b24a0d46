"""Trotter's splitting of a model: its groups, their gates and their transfer matrices."""
