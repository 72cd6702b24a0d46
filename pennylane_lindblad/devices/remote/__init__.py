"""`lindblad.remote`: the circuits of a QNode on another device."""
