"""Running the fitted circuits on a device."""
