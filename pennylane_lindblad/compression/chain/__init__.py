"""The fit on a chain, whose states are matrix product states."""
