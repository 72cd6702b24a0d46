"""A circuit of channels on a matrix product state, with its gradient and the error of both."""
