"""The part of the error estimate that comes from shot noise and from a device's own noise.

With shots, a squared residual is a small difference of noisy numbers, and its root at each step
would overstate the error many times. So squares are summed over the run first, where their noise
averages out, and ∫ |r| dt ≤ √(t ∫ |r|² dt) turns the sum into a bound.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pennylane_lindblad.utils.arrays import Array, namespace
from pennylane_lindblad.variational.estimator import Geometry, SampledGeometry

REPLICAS = 16
"""Draws of the sampling noise that are carried through each solution of A θ' = C."""

SIGMAS = 2.0
"""A random error is counted as this many times its root mean square."""


def device_bias(level: float, angle: float, by_overlaps: bool) -> float:
    """The error that a device's own noise may add to a step that rotates the state by `angle`.

    It biases a velocity in proportion, but shifts the peak of an overlap however short the step.
    """
    return level * (max(angle, 1.0) if by_overlaps else angle)


def residual(geometry: Geometry, velocity: Array) -> Array:
    """|b − Tθ'|, from |b|² − 2θ'·C + θ'·Aθ', and no smaller than that sum's rounding error."""
    metric, force, mean, variance = geometry
    xp = namespace(metric, velocity)
    square = variance + velocity @ (metric @ velocity - 2 * force)
    # The term in ⟨𝓛⟩² keeps this above zero for a state that only changes its norm.
    term_sizes = variance + 1e-12 * mean**2 + xp.abs(velocity) ** 2 @ xp.diag(metric)
    rounding = 1e-16 * term_sizes
    return xp.sqrt(xp.abs(square) + xp.abs(rounding))


def beyond_noise(value: Array, variance: Array) -> Array:
    """A measured value, taken low by as much as its sampling error is likely to have added."""
    return value - SIGMAS * np.sqrt(variance)


class SamplingNoise(NamedTuple):
    """The effect of sampling noise on one solution of McLachlan's equation.

    All fields are rates between unit superstates, or the squares of such rates.

    Attributes:
        motion_variance: The variance of the motion T θ'.
        mean_variance: The variance of ⟨𝓛⟩.
        bias: The residual that is known well: that of the filter, and the mean effect of the noise.
        square: The rest of |r|², which may come out negative. It is None where A has full rank,
            so that the circuit can follow any motion.
        square_variance: The variance of `square`.
    """

    motion_variance: float = 0.0
    mean_variance: float = 0.0
    bias: float = 0.0
    square: float | None = None
    square_variance: float = 0.0


def without_null_space(metric: Array, force: Array, rank: int | None) -> tuple[Array, Array]:
    """A and C on the `rank` largest eigenvalues of A. The true A has no others: they are noise."""
    if rank is None or rank >= len(force):
        return metric, force
    values, vectors = np.linalg.eigh(metric)
    values = values[-rank:]
    vectors = vectors[:, -rank:]
    return vectors * values @ vectors.T, vectors @ (force @ vectors)


def length_metric(sample: SampledGeometry) -> np.ndarray:
    """The positive matrix by which a change of the parameters is given its length."""
    metric, _ = without_null_space(sample.geometry.metric, sample.geometry.force, sample.dimension)
    values, vectors = np.linalg.eigh(metric)
    return vectors * np.abs(values) @ vectors.T


def assess(
    sample: SampledGeometry, velocity: np.ndarray, solve: Callable[[Array, Array], Array]
) -> SamplingNoise:
    """Carry the replicas through `solve`, in pairs of opposite noise, whose mean is the bias."""
    (metric, force, _, variance), replicas, dimension = sample
    assert replicas is not None
    mean_variance = float(np.var(replicas.mean))
    pairs = []
    for noisy_metric, noisy_force in zip(replicas.metric, replicas.force, strict=True):
        direct = solve(noisy_metric, noisy_force)
        mirrored = solve(2 * metric - noisy_metric, 2 * force - noisy_force)
        pairs.append((direct, mirrored))
    shifts = np.array(pairs) - velocity
    lengths = length_metric(sample)
    motion_variance = float(np.mean(np.sum(shifts @ lengths * shifts, axis=2)))

    if dimension is not None and _has_rank(metric, replicas.metric, dimension):
        mean_shift = shifts.mean(axis=(0, 1))
        values, vectors = np.linalg.eigh(metric)
        # Within the tangent space, |r|² = Σ (C − Aθ')_k² / σ_k over the eigenvectors k of A.
        left = (force - metric @ velocity) @ vectors[:, -dimension:]
        filtered = np.sqrt(np.sum(left**2 / values[-dimension:]))
        bias = np.sqrt(abs(mean_shift @ lengths @ mean_shift)) + filtered
        return SamplingNoise(motion_variance, mean_variance, float(bias))
    # θ' was fitted to this noise, which lowers the square by about its own variance.
    square = variance + velocity @ (metric @ velocity - 2 * force) + motion_variance
    draws = replicas.variance + (replicas.metric @ velocity - 2 * replicas.force) @ velocity
    return SamplingNoise(motion_variance, mean_variance, 0.0, float(square), float(np.var(draws)))


def _has_rank(metric: np.ndarray, replicas: np.ndarray, rank: int) -> bool:
    """Whether A has `rank` eigenvalues that noise cannot have made.

    Were the rank lower, the last of them would be the largest eigenvalue of the noise within the
    space that the others leave. The replicas show how large that gets.
    """
    if len(metric) < rank:
        return False
    values, vectors = np.linalg.eigh(metric)
    rest = vectors[:, : len(values) - rank + 1]
    noise = np.linalg.eigvalsh(rest.T @ (replicas - metric) @ rest)
    extremes = np.concatenate([noise[:, -1], -noise[:, 0]])
    return bool(values[-rank] > extremes.mean() + 3 * extremes.std() + 1e-12)


class SquareIntegral(NamedTuple):
    """A time span, the noisy ∫ x² dt over it, and the variance of that."""

    span: float = 0.0
    total: float = 0.0
    variance: float = 0.0

    def plus(self, dt: float, square: float, variance: float) -> "SquareIntegral":
        return SquareIntegral(
            self.span + dt, self.total + dt * square, self.variance + dt**2 * variance
        )

    def bound(self, sigmas: float) -> float:
        """∫ |x| dt, taking the integral of the square this many standard deviations high."""
        return float(np.sqrt(self.span * max(self.total + sigmas * np.sqrt(self.variance), 0)))


class StepTruncation(NamedTuple):
    """The local truncation error: the one that a step makes through its length.

    Attributes:
        square: Its square per unit time, as measured.
        noise_floor: What noise alone adds to that square.
        known: A further error that is counted as it is.
    """

    square: float = 0.0
    noise_floor: float = 0.0
    known: float = 0.0


class ErrorSums(NamedTuple):
    """The errors of a run with shots, each summed in the way that it adds up.

    Attributes:
        bias: Errors that add linearly.
        walk_variance: The variance of those that are independent from step to step.
        misfits: The squared residuals.
        truncations: The squared errors of the time steps, per unit time.
        charged: The bound that has been handed to the budget so far.
    """

    bias: float = 0.0
    walk_variance: float = 0.0
    misfits: SquareIntegral = SquareIntegral()
    truncations: SquareIntegral = SquareIntegral()
    charged: float = 0.0

    @property
    def step_errors(self) -> float:
        """The errors of the time steps, as far as they stand out from the noise."""
        return self.truncations.bound(0)

    def after(
        self,
        dt: float,
        samplings: Sequence[tuple[float, SamplingNoise]],
        truncation: StepTruncation,
        walk_variance: float,
    ) -> "ErrorSums":
        """The sums after a step.

        Args:
            dt: The step.
            samplings: The noise at points of the step, each after its weight in the integral.
            truncation: The error that the step's length made.
            walk_variance: The variance that the noise of its measurements gave to the state.
        """
        bias = self.bias + truncation.known
        misfits = self.misfits
        for weight, sampling in samplings:
            bias += weight * dt * sampling.bias
            if sampling.square is not None:
                misfits = misfits.plus(weight * dt, sampling.square, sampling.square_variance)
        truncations = self.truncations.plus(
            dt, truncation.square - truncation.noise_floor, truncation.noise_floor**2
        )
        walk_variance += self.walk_variance
        # The variance of the truncation errors is an upper bound, so one deviation does for them.
        systematic = bias + misfits.bound(SIGMAS) + truncations.bound(1)
        # The random walk is unrelated to the other errors, so it adds to them in quadrature.
        bound = np.hypot(systematic, SIGMAS * np.sqrt(walk_variance))
        return ErrorSums(bias, walk_variance, misfits, truncations, max(self.charged, float(bound)))

    def errors_since(self, before: "ErrorSums") -> tuple[float, float]:
        """The whole error since earlier sums, and the part that the steps' length made."""
        return self.charged - before.charged, max(self.step_errors - before.step_errors, 0.0)
