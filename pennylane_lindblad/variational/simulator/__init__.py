"""The built-in estimator, which computes what a device would measure."""
