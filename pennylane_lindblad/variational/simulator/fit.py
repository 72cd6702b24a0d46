"""Fitting a circuit's state to a target vector, by Gauss–Newton steps."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from pennylane_lindblad.utils.arrays import Array, namespace
from pennylane_lindblad.variational.simulator.estimator import SimulatedCircuit

_FIRST_DAMPING = 0.02
"""The first μ. It falls after a round that helps, and rises after one that does not."""


class StateFit(NamedTuple):
    """Parameters, and the distance from their state to the target."""

    params: Array
    miss: Array


class _Round(NamedTuple):
    """The state of the outer loop, each round of which takes the tangents once."""

    number: Array
    damping: Array
    is_stalled: Array
    best: StateFit


class _Steps(NamedTuple):
    """The state of the inner loop, whose steps share those tangents."""

    best: StateFit
    vector: Array
    goes_on: Array


def either(condition: Array, first: StateFit, second: StateFit) -> StateFit:
    """The first if `condition` holds, and else the second."""
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), first, second)


def fit_state(
    circuit: SimulatedCircuit, params: Array, target: Array, is_free: Array, goal: Array
) -> StateFit:
    """Move the free parameters until ψ(θ) is within `goal` of the unit vector `target`.

    Each step solves Tikhonov's equation (TᵀT + μ |m|) δ = Tᵀm for the miss m = target − ψ, and μ
    follows Levenberg and Marquardt. The tangents T cost far more than a state, so they are reused.
    """
    places = circuit.program.places.ravel()

    def take_round(before: _Round) -> _Round:
        first = before.best
        damping = before.damping
        block = circuit.tangents(first.params)
        is_free_column = jnp.zeros(block.shape[1]).at[places].set(is_free.astype(float))
        solve = damped_solver(block * is_free_column, damping * first.miss + 1e-12)

        def take_step(steps: _Steps) -> _Steps:
            best = steps.best
            params = best.params + solve(target - steps.vector)[places]
            vector = circuit.state(params)
            trial = StateFit(params, jnp.linalg.norm(target - vector))
            # The same tangents serve for as long as each step cuts the miss by a fifth.
            goes_on = (trial.miss < 0.8 * best.miss) & (trial.miss > goal)
            return _Steps(either(trial.miss < best.miss, trial, best), vector, goes_on)

        start = _Steps(first, block[:, 0], jnp.asarray(True))
        last = jax.lax.while_loop(lambda steps: steps.goes_on, take_step, start).best
        is_better = last.miss < first.miss
        # A lightly damped round that gains next to nothing has reached a minimum.
        is_stalled = is_better & (last.miss > 0.999 * first.miss) & (damping <= _FIRST_DAMPING)
        damping = jnp.where(is_better, damping / 2, damping * 5)
        return _Round(before.number + 1, damping, is_stalled, last)

    def is_unfinished(state: _Round) -> Array:
        # From random angles a fit takes about ten rounds. At μ = 10⁴, steps are too short to help.
        may_go_on = (state.number < 60) & (state.damping < 1e4)
        return may_go_on & ~state.is_stalled & (state.best.miss > goal)

    first = StateFit(params, jnp.linalg.norm(target - circuit.state(params)))
    start = _Round(jnp.asarray(0), jnp.asarray(_FIRST_DAMPING), jnp.asarray(False), first)
    return jax.lax.while_loop(is_unfinished, take_round, start).best


def damped_solver(columns: Array, ridge: Array) -> Callable[[Array], Array]:
    """The map from m to the x that minimises |Tx − m|² + ridge |x|², where T has these `columns`.

    That is (TᵀT + ridge)⁻¹ Tᵀm, or Tᵀ (TTᵀ + ridge)⁻¹ m. The smaller matrix is used.
    """
    xp = namespace(columns, ridge)
    linalg = scipy.linalg if xp is np else jax.scipy.linalg
    is_wide = columns.shape[1] > columns.shape[0]
    gram = columns @ columns.T if is_wide else columns.T @ columns
    # The term in the trace keeps a singular matrix positive in spite of rounding.
    diagonal = ridge + 1e-15 * gram.trace()
    factor = linalg.cho_factor(gram + diagonal * xp.eye(len(gram)), lower=True, check_finite=False)

    def solve(miss: Array) -> Array:
        if is_wide:
            return columns.T @ linalg.cho_solve(factor, miss, check_finite=False)
        return linalg.cho_solve(factor, columns.T @ miss, check_finite=False)

    return solve
