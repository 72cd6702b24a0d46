"""How regularisation, steps and the error estimate follow shot noise and a device's own noise.

With shots, a squared residual is a small difference of noisy numbers, and its root at each step
would overstate the error many times. So squares are summed over the run first, where their noise
averages out, and ∫ |r| dt ≤ √(t ∫ |r|² dt) turns the sum into a bound.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pennylane_lindblad.superstate.estimator import Geometry, SampledGeometry
from pennylane_lindblad.utils.arrays import Array, namespace

REPLICAS = 16
"""Draws of the sampling noise that are carried through each solution of A θ' = C."""

_WALK_SIGMAS = 2.0
"""The random part of the error is counted as this many times its root mean square."""

_SIMPSON = np.array([1, 4, 1]) / 6


def regularization_strength(tol: float, shots: int | None, dt: float | None) -> float:
    """λ: small enough not to set the error, and large enough to filter the noise in A.

    A small λ lets stacked layers part ways sooner, which saves gates, but it takes adaptive steps.
    """
    exact = 1e-4 if dt else min(1e-5, max(1e-4 * tol, 1e-10))
    return exact if shots is None else max(exact, 10 / shots**0.5)


def planning_tolerance(tol: float, shots: int) -> float:
    """The accuracy to plan a circuit for. It leaves room for the noise, which more gates add to."""
    return 0.6 * max(tol, min(0.3, 10 / shots**0.5))


def step_size(shots: int, rate: float) -> float:
    """The fixed step of a run with shots, whose noise would defeat adaptive control."""
    return min(0.3, 2 * shots**-0.25) / rate


def device_bias(level: float, turn: float, by_overlaps: bool) -> float:
    """The error that a device's own noise may add to a step in which the state turns by `turn`.

    It biases a velocity in proportion, but shifts the peak of an overlap however short the step.
    """
    return level * (max(turn, 1.0) if by_overlaps else turn)


def residual(geometry: Geometry, velocity: Array) -> Array:
    """|b − Tθ'|, from |b|² − 2θ'·C + θ'·Aθ', and no smaller than that sum's rounding error."""
    metric, force, mean, variance = geometry
    xp = namespace(metric, velocity)
    square = variance + velocity @ (metric @ velocity - 2 * force)
    rounding = 1e-16 * (variance + 1e-12 * mean**2 + xp.abs(velocity) ** 2 @ xp.diag(metric))
    return xp.sqrt(xp.abs(square) + xp.abs(rounding))


class Spread(NamedTuple):
    """What the noise means at one point. All are rates between unit superstates.

    Attributes:
        scatter: The variance of the motion T θ'.
        gain_scatter: The variance of ⟨𝓛⟩.
        bias: The residual that is known well: that of the filter, and the mean effect of the noise.
        square: The rest of |r|², which may come out negative. It is None where A has full rank,
            so that the circuit can follow any motion.
        square_scatter: The variance of `square`.
        metric: The best A known, by which lengths are taken.
    """

    scatter: float
    gain_scatter: float
    bias: float
    square: float | None
    square_scatter: float
    metric: np.ndarray


def assess(
    sample: SampledGeometry, velocity: np.ndarray, solve: Callable[[Array, Array], Array]
) -> Spread:
    """Carry the replicas through `solve`, in pairs of opposite noise, whose mean is the bias.

    Where the exact geometry is known, the residual and the noise are taken from it instead.
    """
    (metric, force, _, variance), replicas, dimension, exact = sample
    assert replicas is not None
    gain_scatter = float(np.var(replicas.mean))
    if exact is not None:
        noiseless = solve(exact.metric, exact.force)
        scatter = float(abs((velocity - noiseless) @ exact.metric @ (velocity - noiseless)))
        bias = float(residual(exact, noiseless))
        return Spread(scatter, gain_scatter, bias, None, 0.0, exact.metric)

    values, vectors = np.linalg.eigh(metric)
    root = vectors * np.sqrt(np.abs(values))
    pairs = [
        (solve(a, c), solve(2 * metric - a, 2 * force - c))
        for a, c in zip(replicas.metric, replicas.force, strict=True)
    ]
    shifts = (np.array(pairs) - velocity) @ root
    scatter = float(np.mean(np.sum(shifts**2, axis=2)))
    bias = float(np.linalg.norm(shifts.mean(axis=(0, 1))))

    changes = (replicas.metric - metric) @ vectors
    resolved = values > 3 * np.sqrt(np.mean(np.sum(changes * vectors, axis=1) ** 2, axis=0))
    resolved &= values > max(3 * -values.min(initial=0), 1e-12)
    if dimension is not None and resolved.sum() >= dimension:
        left = ((force - metric @ velocity) @ vectors)[resolved] / np.sqrt(values[resolved])
        return Spread(scatter, gain_scatter, bias + float(np.linalg.norm(left)), None, 0.0, metric)
    # θ' was fitted to this noise, which lowers the square by about its own scatter.
    square = variance + velocity @ (metric @ velocity - 2 * force) + scatter
    draws = replicas.variance + (replicas.metric @ velocity - 2 * replicas.force) @ velocity
    return Spread(scatter, gain_scatter, 0.0, float(square), float(np.var(draws)), metric)


class _Squares(NamedTuple):
    """A time span, the noisy ∫ x² dt over it, and the variance of that."""

    span: float = 0.0
    total: float = 0.0
    variance: float = 0.0

    def plus(self, dt: float, square: float, variance: float) -> "_Squares":
        return _Squares(self.span + dt, self.total + dt * square, self.variance + dt**2 * variance)

    def bound(self) -> float:
        """∫ |x| dt, taking the integral of the square one standard deviation high."""
        return float(np.sqrt(self.span * max(self.total + np.sqrt(self.variance), 0)))


class Account(NamedTuple):
    """The errors of a run with shots, each summed in the way that it adds up.

    Attributes:
        bias: Errors that add linearly.
        walk: The variance of those that are independent from step to step.
        misfits: The squared residuals.
        slips: The squared errors of the solver, per unit time.
        charged: The bound that has been handed to the budget so far.
    """

    bias: float = 0.0
    walk: float = 0.0
    misfits: _Squares = _Squares()
    slips: _Squares = _Squares()
    charged: float = 0.0

    @property
    def step_errors(self) -> float:
        """The solver's errors, as far as they stand out from the noise."""
        return 2 / 3 * self.slips._replace(variance=0.0).bound()

    def after(
        self, dt: float, spreads: Sequence[Spread], slip: float, weights: np.ndarray
    ) -> "Account":
        """The account after a step.

        Args:
            dt: The step.
            spreads: Those at its start, middle and end.
            slip: The squared distance between the step's own slope and θ' in the middle.
            weights: The solver's weight for each of its stages.
        """
        scatter, gain_scatter, bias = _SIMPSON @ np.array([spread[:3] for spread in spreads])
        misfits = self.misfits
        for share, spread in zip(_SIMPSON, spreads, strict=True):
            if spread.square is not None:
                misfits = misfits.plus(share * dt, spread.square, spread.square_scatter)
        # The slope is 3/2 of the step less a quarter of θ' at each end.
        floor = scatter * (2.25 * weights @ weights - 0.75 * weights[0] + 1.125)
        slips = self.slips.plus(dt, slip - floor, floor**2)
        bias = self.bias + dt * bias
        walk = self.walk + dt**2 * (weights @ weights * scatter + 0.55 * gain_scatter)
        # The random walk is unrelated to the other errors, so it adds to them in quadrature.
        bound = np.hypot(
            bias + misfits.bound() + 2 / 3 * slips.bound(), _WALK_SIGMAS * np.sqrt(walk)
        )
        return Account(bias, walk, misfits, slips, max(self.charged, float(bound)))
