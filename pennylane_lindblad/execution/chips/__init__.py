"""Qiskit's backends: the choice of qubits, compilation, and jobs that hold whole batches."""
