"""The master equation itself, solved on the whole density matrix, with its derivatives."""
