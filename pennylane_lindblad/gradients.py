"""Gradients by a model's parameters from two solves, for devices, where nothing can be traced."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pennylane_lindblad import checks, family, limits
from pennylane_lindblad.answer import clock_for
from pennylane_lindblad.arrays import Array, concrete_double_precision, is_traced
from pennylane_lindblad.dynamics import density_query
from pennylane_lindblad.errors import brief
from pennylane_lindblad.estimators import tables
from pennylane_lindblad.evolution import diagnosis
from pennylane_lindblad.evolution.clock import Clock
from pennylane_lindblad.evolution.driver import Driver
from pennylane_lindblad.evolution.options import Options
from pennylane_lindblad.model import operators
from pennylane_lindblad.model.lindbladian import Lindbladian
from pennylane_lindblad.model.pauli import PauliSum, words_up_to
from pennylane_lindblad.model.superstate import Superstate
from pennylane_lindblad.query import Query

_MAX_SPINS = 5
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)


def gradient(
    build: Callable[[Any], Lindbladian],
    params: Any,
    state: Any,
    times: Any,
    observable: Any,
    **options: Any,
) -> tuple[float, Any]:
    """Return ⟨O⟩ at `times[-1]`, and its gradient by `params`, on a device or the simulator.

    It takes one forward and one adjoint solve, however many parameters there are:
    d⟨O⟩/dp = ∫ ⟨O(T − t)| ∂𝓛/∂p |ρ(t)⟩ dt. Both superstates are read out in full at the nodes
    of the integral, which takes 3^N circuits each, so the model may have up to 5 spins.

    Args:
        build: Makes the model from `params`. JAX differentiates it, but never the device.
        params: A number, an array or any pytree of them. The gradient has the same form.
        state: ρ at `times[0]`.
        times: The start and the end. Times between them are not used.
        observable: A Hermitian operator.
        **options: As for `solve`, except for `checkpoint`.
    """
    if not callable(build) or operators.is_operator(build):
        raise TypeError(f"build must be a function that returns the model, got {brief(build)}.")
    if is_traced(params):
        raise ValueError("params are traced; under a JAX transform, differentiate solve itself.")
    if any(map(np.iscomplexobj, jax.tree.leaves(params))):
        raise TypeError("params must be real; give real and imaginary parts apart.")
    with concrete_double_precision():
        params = jax.tree.map(lambda leaf: checks.real_array(leaf, "params"), params)
        model = build(params)
        checked = Options.read(model, **options)
        if checked.checkpoint is not None:
            raise ValueError("gradient keeps no checkpoint; leave that option out.")
        advice = "On the simulator, use jax.grad of solve."
        limits.check_limit(model.num_spins, _MAX_SPINS, "gradient was asked for {} spins", advice)
        target = operators.to_observable(observable, model.space, "observable")
        if not target.is_hermitian() or not target.words:
            raise ValueError("observable must be Hermitian and not zero.")
        query = density_query(model, state, times, ())
        if (duration := query.times[-1] - query.times[0]) == 0:
            raise ValueError("times must hold a start and a later end, such as [0, 2].")
        family.check_differentiable(build, params, query)
        clock = clock_for(query, checked.tol)
        even = np.linspace(0, duration, max(6, int(np.ceil(clock.rate * duration))) + 1)
        bounds = np.union1d(even, clock.stops[clock.stops < duration])
        nodes, _ = _quadrature(bounds)
        # A pulse of height zero leaves no mark on the states, but its derivative has a shape.
        points, weights = _quadrature(np.union1d(bounds, family.stops_nearby(build, params, query)))
        states, observables = _both_ways(
            query, Superstate.from_pauli_sum(target), clock, nodes, checked
        )

        def first_order(params: Any) -> Array:
            varied = build(params).covering(query.scan_times).liouvillian()
            table = tables.tabulate_liouvillian(varied)
            partners = np.arange(states.shape[1]) ^ np.maximum(table.masks, 0)[:, None]
            moments = np.stack(
                [o * rho[partners] for o, rho in zip(observables, states[:-1], strict=True)]
            )
            rates = _interpolate(bounds, jnp.einsum("kb,tkb->tk", table.diagonals, moments), points)
            amplitudes = family.amplitudes_of(varied, query.times[0] + points)
            return jnp.einsum("t,tk,tk", weights, amplitudes[:, table.channels], rates)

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
    query: Query, observable: Superstate, clock: Clock, nodes: np.ndarray, options: Options
) -> tuple[np.ndarray, np.ndarray]:
    """ρ at the nodes and at the end, and O(T − t) at the nodes, in the orthonormal Pauli basis."""
    spins, start, end = query.model.num_spins, query.times[0], query.times[-1]
    words = words_up_to(spins, spins)
    targets = tuple(PauliSum((word,), np.full(1, 2 ** (-spins / 2)), spins) for word in words)
    forward = Query(query.model, query.initial, np.r_[start, start + nodes, end], targets, words)
    backward = dataclasses.replace(
        forward,
        initial=observable,
        times=np.r_[start, end - nodes[::-1]],
        is_density=False,
        adjoint=True,
    )
    driver, found = Driver(options), []
    for leg, its_clock in ((forward, clock), (backward, clock.backwards_from(end - start))):
        progress = driver.evolve(leg.problem(), its_clock)
        if progress.stopped:
            raise RuntimeError(f"gradient could not finish, because {progress.stopped}.")
        records, repair = progress.stacked(), float(leg.initial.repair)
        if message := diagnosis.explain(leg.times, records.error, [progress], options, repair):
            diagnosis.warn(message)
        found.append(leg.result(records, progress.ansatz, options.tol).expect.T)
    return found[0][1:], found[1][:0:-1]
