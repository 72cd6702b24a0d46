"""The search for a short circuit, written once for both engines."""
