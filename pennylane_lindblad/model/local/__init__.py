"""A model as terms on few spins, with the integrals of its functions of time."""
