"""Short circuits of channels on the physical spins, fitted classically."""
