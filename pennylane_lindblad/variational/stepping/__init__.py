"""How steps add up to a trajectory: step control, growth and the error estimate."""
