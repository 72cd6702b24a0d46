"""How the parameters take one step in time."""
