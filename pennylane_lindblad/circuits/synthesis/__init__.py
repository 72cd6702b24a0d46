"""Gates into CNOTs and one-qubit rotations."""
