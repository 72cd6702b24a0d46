"""Measuring circuits on the physical spins on a device, and what their results share."""
