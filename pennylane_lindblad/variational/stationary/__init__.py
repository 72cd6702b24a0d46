"""The steady state: a circuit that minimises |𝓛ρ|, and the bound on its error."""
