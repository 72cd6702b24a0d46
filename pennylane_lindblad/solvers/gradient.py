"""Gradients by a model's parameters from two solves, for devices, where nothing can be traced."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pennylane_lindblad.devices.execution import Execution
from pennylane_lindblad.errors import brief
from pennylane_lindblad.output import accuracy
from pennylane_lindblad.solvers.requests import density_request
from pennylane_lindblad.superstate import drive_derivatives
from pennylane_lindblad.superstate.ansatz.circuit import Ansatz
from pennylane_lindblad.superstate.evolution import diagnosis
from pennylane_lindblad.superstate.evolution.driver import Driver
from pennylane_lindblad.superstate.evolution.options import Options
from pennylane_lindblad.superstate.execute import clock_for
from pennylane_lindblad.superstate.methods.base import Method
from pennylane_lindblad.superstate.request import Request
from pennylane_lindblad.superstate.simulator import tables
from pennylane_lindblad.system import operators
from pennylane_lindblad.system.clock import Clock
from pennylane_lindblad.system.inputs import (
    DeviceLike,
    OperatorLike,
    StateLike,
    TimesLike,
)
from pennylane_lindblad.system.lindbladian import Lindbladian
from pennylane_lindblad.system.observables import (
    hermitian_superstate,
)
from pennylane_lindblad.system.pauli import PauliSum, words_up_to
from pennylane_lindblad.system.superstate import Superstate
from pennylane_lindblad.utils import checks, limits
from pennylane_lindblad.utils.arrays import Array, concrete_double_precision, is_traced

_MAX_SPINS = 5
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)


def gradient(
    build: Callable[[Any], Lindbladian],
    params: Any,
    state: StateLike,
    times: TimesLike,
    observable: OperatorLike,
    *,
    tol: float = 1e-2,
    ansatz: Ansatz | None = None,
    method: Method | None = None,
    device: DeviceLike | None = None,
    shots: int | None = None,
    seed: int | None = None,
    progress: bool | None = None,
    execution: Execution | None = None,
    max_params: int | None = None,
    max_cnots: int | None = None,
    max_steps: int | None = None,
    checkpoint: None = None,
) -> tuple[float, Any]:
    r"""Differentiate ⟨O⟩ at the last time T by a model's parameters, on a device or the simulator.

    $$
    \frac{d\langle O\rangle}{dp} = \int \langle O(T - t)|
    \,\frac{\partial\mathcal{L}}{\partial p}\,|\rho(t)\rangle\,dt
    $$

    It takes one forward and one adjoint solve, however many parameters there are. Both superstates
    are read out in full at the nodes of the integral, which takes 3^N circuits each, so the model
    may have up to 5 spins.

    The options are those of `solve`, but no checkpoint is kept.

    Args:
        build: Makes the model from `params`. JAX differentiates it, but never the device.
        params: A number, an array or any pytree of them. The gradient has the same form.
        state: ρ at `times[0]`.
        times: The start and the end. Times between them are not used.
        observable: A Hermitian operator.

    Returns:
        ⟨O⟩ at `times[-1]`, and its gradient in the form of `params`.

    Examples:
        >>> import numpy as np
        >>> import pennylane as qp
        >>> import pennylane_lindblad as qlb
        >>> def build(rate):
        ...     return qlb.Lindbladian(None, qlb.models.decay(1), rate)
        >>> np.round(qlb.gradient(build, 1.0, "0", [0, 1], qp.Z(0), tol=1e-3), 2)
        array([-0.26, -0.74])
    """
    arguments = dict(locals())
    if not callable(build) or operators.is_operator(build):
        raise TypeError(f"build must be a function that returns the model, got {brief(build)}.")
    if is_traced(params):
        raise ValueError("params are traced; under a JAX transform, differentiate solve itself.")
    if any(map(np.iscomplexobj, jax.tree.leaves(params))):
        raise TypeError("params must be real; give real and imaginary parts apart.")
    with concrete_double_precision():
        params = jax.tree.map(lambda leaf: checks.real_array(leaf, "params"), params)
        model = build(params)
        checked = Options.read(model, arguments)
        if checked.checkpoint is not None:
            raise ValueError("gradient keeps no checkpoint; leave that option out.")
        advice = "On the simulator, use jax.grad of solve."
        limits.check_limit(model.num_spins, _MAX_SPINS, "gradient was asked for {} spins", advice)
        target = operators.to_observable(observable, model.space, "observable")
        final = hermitian_superstate(target, "observable")
        request = density_request(model, state, times, ())
        if (duration := request.times[-1] - request.times[0]) == 0:
            raise ValueError("times must hold a start and a later end, such as [0, 2].")
        drive_derivatives.check_differentiable(build, params, request)
        clock = clock_for(request, checked.tol)
        even = np.linspace(0, duration, max(6, int(np.ceil(clock.rate * duration))) + 1)
        bounds = np.union1d(even, clock.stops[clock.stops < duration])
        nodes, _ = _quadrature(bounds)
        # A pulse of height zero leaves no mark on the states, but its derivative has a shape.
        points, weights = _quadrature(
            np.union1d(bounds, drive_derivatives.stops_nearby(build, params, request))
        )
        states, observables = _both_ways(request, final, clock, nodes, checked)

        def first_order(params: Any) -> Array:
            varied = build(params).covering(request.scan_times)
            table = tables.tabulate_liouvillian(varied.liouvillian())
            partners = np.arange(states.shape[1]) ^ np.maximum(table.masks, 0)[:, None]
            moments = np.stack(
                [o * rho[partners] for o, rho in zip(observables, states[:-1], strict=True)]
            )
            rates = _interpolate(bounds, jnp.einsum("kb,tkb->tk", table.diagonals, moments), points)
            amplitudes = drive_derivatives.amplitudes_of(varied, request, points)
            return jnp.einsum("t,tk,tk", weights, amplitudes[:, table.components], rates)

        slopes = jax.tree.map(np.asarray, jax.grad(first_order)(params))
    return float(target.dense() @ states[-1] * 2 ** (model.num_spins / 2)), slopes


def _quadrature(bounds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Three Gauss nodes on each piece, and their weights."""
    halves = np.diff(bounds)[:, None] / 2
    return (bounds[:-1, None] + halves * (1 + _NODES)).ravel(), (halves * _WEIGHTS).ravel()


def _interpolate(bounds: np.ndarray, values: Array, points: np.ndarray) -> Array:
    """At `points`, the parabola through the rows of `values` at each piece's three nodes."""
    piece = np.searchsorted(bounds[1:-1], points)
    x = 2 * (points - bounds[piece]) / np.diff(bounds)[piece] - 1
    shares = np.vander(x, 3) @ np.linalg.inv(np.vander(_NODES))
    return jnp.einsum("tn,tnk->tk", shares, values[3 * piece[:, None] + np.arange(3)])


def _both_ways(
    request: Request, observable: Superstate, clock: Clock, nodes: np.ndarray, options: Options
) -> tuple[np.ndarray, np.ndarray]:
    """ρ at the nodes and at the end, and O(T − t) at the nodes, in the orthonormal Pauli basis."""
    spins, start, end = request.model.num_spins, request.times[0], request.times[-1]
    words = words_up_to(spins, spins)
    targets = tuple(PauliSum((word,), np.full(1, 2 ** (-spins / 2)), spins) for word in words)
    forward = Request(
        request.model, request.initial, np.r_[start, start + nodes, end], targets, words
    )
    backward = dataclasses.replace(
        forward,
        initial=observable,
        times=np.r_[start, end - nodes[::-1]],
        is_density=False,
        adjoint=True,
    )
    driver, found = Driver(options), []
    for run, its_clock in ((forward, clock), (backward, clock.backwards_from(end - start))):
        progress = driver.evolve(run.problem(), its_clock)
        if progress.stopped:
            raise RuntimeError(f"gradient could not finish, because {progress.stopped}.")
        records, repair = progress.stacked(), float(run.initial.repair)
        if message := diagnosis.explain(run.times, records.error, [progress], options, repair):
            accuracy.warn(message)
        found.append(run.result(records, progress.ansatz, options.tol).expect.T)
    return found[0][1:], found[1][:0:-1]
