"""The engine that holds all 4^N Pauli coefficients."""
