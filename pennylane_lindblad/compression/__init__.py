"""`compress`: short circuits on the physical spins, fitted to a classical solution."""
