"""The time-dependent variational algorithm: McLachlan's equation, stepped by Diffrax."""

import functools
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from pennylane_lindblad.errors import brief
from pennylane_lindblad.superstate.estimator import Estimator, Geometry
from pennylane_lindblad.superstate.methods import noise
from pennylane_lindblad.superstate.methods.base import Context, Method, Step
from pennylane_lindblad.superstate.methods.regularization import Regularization, Tikhonov
from pennylane_lindblad.utils import checks
from pennylane_lindblad.utils.arrays import Array, namespace


class Point(NamedTuple):
    """McLachlan's equation at some parameters, and its solution θ'.

    With shots it also holds the noise there, and the errors of the steps that led to it.
    """

    geometry: Geometry
    velocity: Array
    spread: noise.Spread | None = None
    account: noise.Account | None = None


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
        solver: An explicit Runge–Kutta solver of Diffrax. The default is `diffrax.Euler()` if
            `dt` is given, as in the paper, and otherwise `Bosh3()`, or `Heun()` with shots.
        regularization: `Tikhonov()`, which is the default, `LCurve()` or `TruncatedSVD()`.

    Examples:
        >>> import pennylane_lindblad as qlb
        >>> model = qlb.Lindbladian(None, qlb.models.decay(1))
        >>> qlb.solve(model, "0", [0, 1], method=qlb.TDVA(dt=0.002)).converged
        True
    """

    dt: float | None
    solver: Any
    regularization: Regularization

    def __init__(
        self,
        dt: float | None = None,
        solver: diffrax.AbstractSolver | None = None,
        regularization: Regularization | None = None,
    ) -> None:
        if solver is not None and not isinstance(solver, diffrax.Euler | diffrax.AbstractERK):
            raise TypeError(
                "solver must be an explicit Runge–Kutta solver of Diffrax, such as "
                f"diffrax.Euler(), diffrax.Heun() or diffrax.Tsit5(); got {brief(solver)}."
            )
        if regularization is not None and not isinstance(regularization, Regularization):
            raise TypeError(
                "regularization must be Tikhonov(...), LCurve(...) or TruncatedSVD(...); "
                f"got {brief(regularization)}."
            )
        self.dt = None if dt is None else checks.positive_number(dt, "dt")
        self.solver = solver
        self.regularization = regularization or Tikhonov()

    def regularization_strength(self, tol: float, shots: int | None) -> float:
        return noise.regularization_strength(tol, shots, self.dt)

    def resolved(self, estimator: Estimator) -> "TDVA":
        if self.solver is not None:
            return self
        adaptive = diffrax.Heun if estimator.shots else diffrax.Bosh3
        return _with_solver(self, diffrax.Euler if self.dt else adaptive)

    def nodes(self) -> np.ndarray:
        return _nodes(self.solver.__class__)

    def error_order(self) -> int:
        return min(self.solver.order(None), 4) + 1

    def begin(self, context: Context, params: Array, amplitudes: Array, trend: Array) -> Point:
        return self._point(context, params, amplitudes)

    def step(
        self,
        context: Context,
        params: Array,
        memory: Point,
        dt: Array,
        amplitudes: Array,
        goal: Array,
    ) -> Step:
        """Advance, then measure how well the cubic through both ends obeys the equation.

        That defect is the ansatz's residual at the ends. At the midpoint it also holds 3/2 of the
        solver's local error per unit time, so Simpson's rule sums both, whatever the solver.
        """
        start = memory
        if context.estimator.traceable:
            new = _advance(self, context, params, start.velocity, dt, amplitudes)
        else:
            new = self._advance_on_host(context, params, start.velocity, dt, amplitudes)
        end = self._point(context, new, amplitudes[-1])
        halfway = (params + new) / 2 + dt * (start.velocity - end.velocity) / 8
        middle = self._point(context, halfway, amplitudes[np.searchsorted(self.nodes(), 0.5)])
        log_gain = dt * (start.geometry.mean + 4 * middle.geometry.mean + end.geometry.mean) / 6
        slope = 1.5 * (new - params) / dt - (start.velocity + end.velocity) / 4

        xp = namespace(new)
        slip = slope - middle.velocity
        misfit = noise.residual(*end[:2])
        defect = noise.residual(*start[:2]) + 4 * noise.residual(middle.geometry, slope) + misfit
        step_error = 2 / 3 * dt * xp.sqrt(xp.abs(slip @ middle.geometry.metric @ slip))
        speed = xp.sqrt(xp.abs(end.geometry.variance))
        if start.spread and middle.spread and end.spread:
            before = start.account or noise.Account()
            after = before.after(
                dt,
                (start.spread, middle.spread, end.spread),
                slip @ middle.spread.metric @ slip,
                _tableau(self.solver.__class__).weights,
            )
            end, defect = end._replace(account=after), 6 * (after.charged - before.charged) / dt
            step_error = max(after.step_errors - before.step_errors, 0.0)
        return Step(new, log_gain, end, dt * defect / 6, step_error, misfit, speed)

    def _point(self, context: Context, params: Array, amplitudes: Array) -> Point:
        if context.estimator.traceable:
            return _simulated_point(self.regularization, context, params, amplitudes)

        def solve(metric: Array, force: Array) -> Array:
            return np.asarray(_velocity(self.regularization, metric, force, context.strength))

        estimator = context.estimator
        sample = estimator.sampled_geometry(params, amplitudes, context.active, noise.REPLICAS)
        velocity = solve(*sample.geometry[:2])
        spread = None if sample.replicas is None else noise.assess(sample, velocity, solve)
        return Point(sample.geometry, velocity, spread)

    def _advance_on_host(
        self, context: Context, params: Array, velocity: Array, dt: float, amplitudes: Array
    ) -> Array:
        """The solver's step for a device, which Diffrax cannot call from its traced loop."""
        times, rows, weights = _tableau(self.solver.__class__)
        stages = [velocity]
        for time, row in zip(times[1:], rows, strict=True):
            node = amplitudes[np.searchsorted(self.nodes(), time)]
            stages.append(self._point(context, params + dt * row @ stages, node).velocity)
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


@functools.partial(jax.jit, static_argnums=0)
def _velocity(rule: Regularization, metric: Array, force: Array, strength: Array) -> Array:
    return rule.solve(metric, force, strength)


@functools.partial(jax.jit, static_argnums=0)
def _simulated_point(
    rule: Regularization, context: Context, params: Array, amplitudes: Array
) -> Point:
    geometry = context.estimator.geometry(params, amplitudes, context.active)
    return Point(geometry, rule.solve_exact(geometry.metric, geometry.force, context.strength))


def _advance(
    method: TDVA, context: Context, params: Array, velocity: Array, dt: Array, amplitudes: Array
) -> Array:
    """One step of the Diffrax solver, with time in units of the step."""
    nodes, solver, amplitudes = method.nodes(), method.solver, jnp.asarray(amplitudes)
    # The first stage is known already, and a stage with no weight is not needed.
    needed = np.isin(nodes, _tableau(solver.__class__).times[1:])

    def field(fraction: Array, angles: Array, _: None) -> Array:
        node = jnp.argmin(jnp.abs(nodes - fraction))
        return dt * jax.lax.cond(
            jnp.asarray(needed)[node],
            lambda: (
                _simulated_point(method.regularization, context, angles, amplitudes[node]).velocity
            ),
            lambda: velocity,
        )

    if isinstance(solver, diffrax.Euler):
        term = diffrax.ODETerm(lambda *_: dt * velocity)
    else:
        term, solver = diffrax.ODETerm(field), type(solver)(scan_kind="lax")
    start, end = jnp.zeros(()), jnp.ones(())
    state = solver.init(term, start, end, params, None)
    return solver.step(term, start, end, params, None, state, False)[0]
