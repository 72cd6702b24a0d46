"""The simulator that holds the Pauli coefficients of a chain as a matrix product state (MPS)."""
