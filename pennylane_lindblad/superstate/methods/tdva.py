"""The time-dependent variational algorithm: McLachlan's equation, stepped by Diffrax."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from pennylane_lindblad.errors import brief
from pennylane_lindblad.superstate.estimator import Estimator
from pennylane_lindblad.superstate.methods import noise
from pennylane_lindblad.superstate.methods.base import Method, StepContext, StepResult
from pennylane_lindblad.superstate.methods.multistep import Multistep
from pennylane_lindblad.superstate.methods.regularization import (
    FromFunction,
    Regularization,
    Tikhonov,
)
from pennylane_lindblad.superstate.methods.solution import (
    McLachlanSolution,
    is_compiled,
    solve_mclachlan,
)
from pennylane_lindblad.utils import checks
from pennylane_lindblad.utils.arrays import Array, namespace

_SIMPSON = np.array([1, 4, 1]) / 6
"""The weights of a step's start, middle and end in Simpson's rule."""

_HIGHEST_ORDER = 4
"""A step's error is measured against a cubic, so no higher order of a solver shows in it."""


class Tableau(NamedTuple):
    """An explicit Runge–Kutta rule: stage times, each stage's row of weights, and final weights."""

    times: np.ndarray
    rows: tuple[np.ndarray, ...]
    weights: np.ndarray


class TDVA(Method):
    """The time-dependent variational algorithm: the parameters follow McLachlan's principle.

    They move by A θ' = C, for the metric A and the force C that `mclachlan` defines.

    Args:
        dt: The step. None adapts it to `tol`, or to the noise when there are shots. Steps are
            shortened to end on each returned time.
        solver: An explicit Runge–Kutta solver of Diffrax. With shots the default is a multistep
            rule that takes one measurement a step. Without them it is `diffrax.Euler()` if `dt`
            is given, as in the paper, and otherwise `Bosh3()`, or `Tsit5()` for a brick circuit.
        regularization: `Tikhonov()`, which is the default, `LCurve()`, `TruncatedSVD()`, or a
            function `f(A, C)` that returns θ'. It is given NumPy arrays, or under a JAX transform
            traced ones, which may have further parameters with the equation θ' = 0.

    Examples:
        >>> import pennylane_lindblad as qlb
        >>> model = qlb.Lindbladian(None, qlb.models.decay(1))
        >>> qlb.solve(model, "0", [0, 1], method=qlb.TDVA(dt=0.002)).converged
        True
    """

    dt: float | None
    solver: Any
    regularization: Regularization
    _digest_tag = "TDVA"

    def __init__(
        self,
        dt: float | None = None,
        solver: diffrax.AbstractSolver | None = None,
        regularization: Regularization | Callable[[Array, Array], Array] | None = None,
    ) -> None:
        if solver is not None and not isinstance(solver, diffrax.Euler | diffrax.AbstractERK):
            raise TypeError(
                "solver must be an explicit Runge–Kutta solver of Diffrax, such as "
                f"diffrax.Euler(), diffrax.Heun() or diffrax.Tsit5(); got {brief(solver)}."
            )
        if callable(regularization) and not isinstance(regularization, type):
            regularization = FromFunction(regularization)
        if not isinstance(regularization, Regularization | None):
            raise TypeError(
                "regularization must be Tikhonov(...), LCurve(...), TruncatedSVD(...) or a "
                f"function f(A, C); got {brief(regularization)}."
            )
        self.dt = None if dt is None else checks.positive_number(dt, "dt")
        self.solver = solver
        self.regularization = regularization or Tikhonov()

    def regularization_strength(self, tol: float, shots: int | None) -> float:
        return noise.regularization_strength(tol, shots, self.dt)

    @property
    def is_traceable(self) -> bool:
        return not isinstance(self.regularization, FromFunction)

    def resolved(self, estimator: Estimator) -> Method:
        if self.solver is not None:
            return self
        if estimator.shots:
            return Multistep(self.dt, self.regularization)
        if self.dt:
            return _with_solver(self, diffrax.Euler)
        # Away from zero angles the parameters move smoothly, which repays a higher order.
        return _with_solver(self, diffrax.Tsit5 if estimator.is_complete else diffrax.Bosh3)

    def nodes(self) -> np.ndarray:
        return _nodes(self.solver.__class__)

    def error_order(self) -> int:
        return min(self.solver.order(None), _HIGHEST_ORDER) + 1

    def begin(
        self, context: StepContext, params: Array, amplitudes: Array, trend: Array
    ) -> McLachlanSolution:
        return self._solve(context, params, amplitudes)

    def step(
        self,
        context: StepContext,
        params: Array,
        memory: McLachlanSolution,
        dt: Array,
        amplitudes: Array,
        goal: Array,
    ) -> StepResult:
        """Advance, then measure how well the cubic through both ends obeys the equation.

        That defect is the ansatz's residual at the ends. At the midpoint it also holds 3/2 of the
        solver's local error per unit time, so Simpson's rule sums both, whatever the solver.
        """
        start = memory
        if is_compiled(self.regularization, context):
            new = _advance(self, context, params, start.velocity, dt, amplitudes)
        else:
            new = self._advance_on_host(context, params, start.velocity, dt, amplitudes)
        end = self._solve(context, new, amplitudes[-1])
        # The value of Hermite's cubic at the midpoint, and further down its slope there.
        halfway = (params + new) / 2 + dt * (start.velocity - end.velocity) / 8
        middle = self._solve(context, halfway, amplitudes[np.searchsorted(self.nodes(), 0.5)])
        log_gain = dt * (start.geometry.mean + 4 * middle.geometry.mean + end.geometry.mean) / 6
        cubic_slope = 1.5 * (new - params) / dt - (start.velocity + end.velocity) / 4

        xp = namespace(new)
        mismatch = cubic_slope - middle.velocity
        speed = xp.sqrt(xp.abs(end.geometry.variance))
        if start.sampling is None:
            at_ends = start.misfit() + end.misfit()
            defect = dt * (at_ends + 4 * noise.residual(middle.geometry, cubic_slope)) / 6
            step_error = 2 / 3 * dt * xp.sqrt(xp.abs(mismatch @ middle.geometry.metric @ mismatch))
        else:
            error_sums = self._error_sums((start, middle, end), mismatch, dt)
            defect, step_error = error_sums.errors_since(start.error_sums or noise.ErrorSums())
            end = end._replace(error_sums=error_sums)
        return StepResult(new, log_gain, end, defect, step_error, end.misfit(), speed)

    def _solve(self, context: StepContext, params: Array, amplitudes: Array) -> McLachlanSolution:
        return solve_mclachlan(self.regularization, context, params, amplitudes)

    def _error_sums(
        self, solutions: Sequence[McLachlanSolution], mismatch: np.ndarray, dt: float
    ) -> noise.ErrorSums:
        """With shots, the errors up to the end of a step, from its start, middle and end."""
        samplings = [solution.sampling or noise.SamplingNoise() for solution in solutions]
        variances = np.array(
            [(sampling.motion_variance, sampling.mean_variance) for sampling in samplings]
        )
        motion_variance, mean_variance = _SIMPSON @ variances
        weights = _tableau(self.solver.__class__).weights
        # The mismatch is 3/2 Σ wₖθ'ₖ − (θ'₀ + θ'₁)/4 − θ' at the middle, where stage 0 is θ'₀.
        # Each θ' has independent noise, so the squares of its weights add up.
        noise_floor = motion_variance * (2.25 * weights @ weights - 0.75 * weights[0] + 1.125)
        # The solver's error per unit time is 2/3 of the mismatch in the middle.
        error = noise.StepTruncation(
            4 / 9 * mismatch @ solutions[1].length_metric @ mismatch, 4 / 9 * noise_floor
        )
        # ⟨𝓛⟩ has the weight 2/3 in the middle, and 1/3 at each point that two steps share.
        walk_variance = dt**2 * (weights @ weights * motion_variance + 5 / 9 * mean_variance)
        before = solutions[0].error_sums or noise.ErrorSums()
        return before.after(dt, list(zip(_SIMPSON, samplings, strict=True)), error, walk_variance)

    def _advance_on_host(
        self, context: StepContext, params: Array, velocity: Array, dt: float, amplitudes: Array
    ) -> Array:
        """The solver's step where Diffrax's traced loop cannot go: to a device, or into NumPy."""
        times, rows, weights = _tableau(self.solver.__class__)
        stages = [velocity]
        for time, row in zip(times[1:], rows, strict=True):
            node = amplitudes[np.searchsorted(self.nodes(), time)]
            stages.append(self._solve(context, params + dt * row @ stages, node).velocity)
        return params + dt * weights @ stages


@functools.lru_cache(maxsize=32)
def _with_solver(method: TDVA, solver: type) -> TDVA:
    """The same object each time, which JAX recognises without comparing solvers."""
    return TDVA(method.dt, solver(), method.regularization)


@functools.cache
def _tableau(solver: type) -> Tableau:
    """The solver's rule, less any last stages that serve only its own error estimate."""
    if issubclass(solver, diffrax.Euler):
        return Tableau(np.zeros(1), (), np.ones(1))
    tableau = solver.tableau  # type: ignore[attr-defined]
    count = np.flatnonzero(tableau.b_sol)[-1] + 1
    times = np.clip(np.concatenate([[0], tableau.c]), 0, 1)
    return Tableau(times[:count], tableau.a_lower[: count - 1], tableau.b_sol[:count])


@functools.cache
def _nodes(solver: type) -> np.ndarray:
    return np.union1d(_tableau(solver).times, [0, 0.5, 1])


def _advance(
    method: TDVA, context: StepContext, params: Array, velocity: Array, dt: Array, amplitudes: Array
) -> Array:
    """One step of the Diffrax solver, with time in units of the step."""
    nodes = method.nodes()
    solver = method.solver
    amplitudes = jnp.asarray(amplitudes)
    # The first stage is known already, and a stage with no weight is not needed.
    needed = np.isin(nodes, _tableau(solver.__class__).times[1:])

    def field(fraction: Array, angles: Array, _: None) -> Array:
        node = jnp.argmin(jnp.abs(nodes - fraction))
        return dt * jax.lax.cond(
            jnp.asarray(needed)[node],
            lambda: (
                solve_mclachlan(method.regularization, context, angles, amplitudes[node]).velocity
            ),
            lambda: velocity,
        )

    if isinstance(solver, diffrax.Euler):
        term = diffrax.ODETerm(lambda *_: dt * velocity)
    else:
        term = diffrax.ODETerm(field)
        solver = type(solver)(scan_kind="lax")
    start = jnp.zeros(())
    end = jnp.ones(())
    state = solver.init(term, start, end, params, None)
    return solver.step(term, start, end, params, None, state, False)[0]
