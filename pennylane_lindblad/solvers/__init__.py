"""The entry points, one file each: convert, check, run."""
