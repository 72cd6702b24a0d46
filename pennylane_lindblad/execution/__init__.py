"""Running circuits on a device: batches, seeds, budgets, mitigation and Dask."""
