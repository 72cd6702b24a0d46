"""Solving inside a JAX program: under `jit`, `vmap`, `grad` and `jacfwd`."""
