"""`lindblad.tensor`: a circuit on a matrix product state, with its gradient and their errors."""
