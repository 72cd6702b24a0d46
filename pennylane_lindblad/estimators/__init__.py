"""Where the numbers come from: the JAX simulator, or circuits on a device."""
