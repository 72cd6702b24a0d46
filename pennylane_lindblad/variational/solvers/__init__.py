"""The entry points of the paper's method: each converts, checks and runs."""
