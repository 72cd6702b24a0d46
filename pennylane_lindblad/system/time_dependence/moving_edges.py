"""Noticing a differentiated input that moves the edge of a pulse, where JAX finds no derivative."""

import numpy as np

from pennylane_lindblad.errors import AccuracyWarning, warn_user
from pennylane_lindblad.utils.arrays import Array, namespace

PERTURBATION = 3e-3
"""A relative change of the inputs that moves an edge across some points of the scan."""


def generic_mix(count: int, seed: int = 0) -> np.ndarray:
    """A weight near 1 for each input, all different so that their effects do not cancel."""
    return np.random.default_rng(seed).uniform(0.5, 1.5, count)


def missed_share(grid: Array, change: Array, linear: Array) -> Array:
    """The relative error of the `linear` estimate, from derivatives, of some functions' `change`.

    Both have a row for each point of `grid`. They are compared by ∫ f dt and ∫ t f dt, in which the
    second-order change of a smooth function hardly shows.
    """
    xp = namespace(grid, change, linear)
    weights = xp.gradient(grid)
    moments = xp.stack([weights, weights * grid / xp.maximum(grid[-1], 1e-300)])
    missed = xp.abs(moments @ (change - linear)).max(axis=0)
    return (missed / (missed + weights @ xp.abs(linear) + 1e-300)).max()


def report(missed: Array) -> None:
    """Warn if `missed_share` is above a tenth."""
    if missed > 0.1:
        warn_user(
            "An input moves a sudden step in a function of time. JAX gives a step no derivative, "
            "so the gradient lacks that part. Smooth the step, as with "
            "jax.nn.sigmoid((t - edge) / rise).",
            AccuracyWarning,
        )
