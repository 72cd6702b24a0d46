"""A model as local terms, and the circuits that its splitting gives."""
