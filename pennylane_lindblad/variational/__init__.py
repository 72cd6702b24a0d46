"""The paper's circuits, which hold a density matrix or an observable on doubled wires."""
