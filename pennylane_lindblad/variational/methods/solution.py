"""McLachlan's equation at one point, and its solution."""

import functools
from typing import NamedTuple

import jax
import numpy as np

from pennylane_lindblad.utils.arrays import Array, is_traced, to_host
from pennylane_lindblad.variational.estimator import Geometry
from pennylane_lindblad.variational.methods import noise
from pennylane_lindblad.variational.methods.base import StepContext
from pennylane_lindblad.variational.methods.regularization import (
    FromFunction,
    Regularization,
    compiled_velocity,
)


class McLachlanSolution(NamedTuple):
    """McLachlan's equation at some parameters, and its solution.

    Attributes:
        geometry: The equation.
        velocity: θ'.
        sampling: With shots, the effect of their noise here.
        length_metric: With shots, the positive matrix that stands for A in measuring lengths.
        error_sums: With shots, the errors of the steps that led here.
    """

    geometry: Geometry
    velocity: Array
    sampling: noise.SamplingNoise | None = None
    length_metric: Array = None
    error_sums: noise.ErrorSums | None = None

    def misfit(self) -> Array:
        """The residual |b − Tθ'|, as far as it stands out from any noise."""
        if self.sampling is None:
            return noise.residual(self.geometry, self.velocity)
        if self.sampling.square is None:
            return 0.0
        square = noise.beyond_noise(self.sampling.square, self.sampling.square_variance)
        return np.sqrt(max(square, 0))


def solve_mclachlan(
    rule: Regularization, context: StepContext, params: Array, amplitudes: Array
) -> McLachlanSolution:
    """Measure the equation, and solve it by `rule`, in a compiled loop or in Python."""
    if is_traced(context):
        return _simulated_solution(rule, context, params, amplitudes)
    sample = context.estimator.sampled_geometry(params, amplitudes, context.active, noise.REPLICAS)
    geometry = to_host(sample.geometry)

    def solve(metric: Array, force: Array) -> Array:
        if isinstance(rule, FromFunction):
            return rule.solve_active(metric, force, context.active)
        if sample.replicas is not None:
            metric, force = noise.without_null_space(metric, force, sample.dimension)
        return np.asarray(compiled_velocity(rule, metric, force, context.strength))

    velocity = solve(geometry.metric, geometry.force)
    if sample.replicas is None:
        return McLachlanSolution(geometry, velocity)
    sampling = noise.assess(sample, velocity, solve)
    return McLachlanSolution(geometry, velocity, sampling, noise.length_metric(sample))


@functools.partial(jax.jit, static_argnums=0)
def _simulated_solution(
    rule: Regularization, context: StepContext, params: Array, amplitudes: Array
) -> McLachlanSolution:
    geometry = context.estimator.geometry(params, amplitudes, context.active)
    metric = geometry.metric
    force = geometry.force
    if isinstance(rule, FromFunction):
        return McLachlanSolution(geometry, rule.solve_active(metric, force, context.active))
    return McLachlanSolution(geometry, rule.solve_exact(metric, force, context.strength))
