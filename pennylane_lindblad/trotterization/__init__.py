"""Trotter circuits to a tolerance, with no classical solution."""
