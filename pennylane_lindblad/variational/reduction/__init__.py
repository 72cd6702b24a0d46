"""Solving a smaller or slower problem in the place of the user's, with nothing dropped."""
