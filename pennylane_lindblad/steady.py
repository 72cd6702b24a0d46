"""The steady state, found by letting two different states relax until they meet."""

import dataclasses
import functools
from typing import Any

import numpy as np

from pennylane_lindblad.ansatz.circuit import Ansatz
from pennylane_lindblad.answer import clock_for
from pennylane_lindblad.arrays import concrete_double_precision, is_traced
from pennylane_lindblad.dynamics import density_query
from pennylane_lindblad.estimators.base import Usage
from pennylane_lindblad.evolution import diagnosis
from pennylane_lindblad.evolution.control import Ledger
from pennylane_lindblad.evolution.driver import Driver
from pennylane_lindblad.evolution.options import SMALLEST_TOL, Options
from pennylane_lindblad.evolution.problem import Progress, Record
from pennylane_lindblad.model.drives import Term
from pennylane_lindblad.model.lindbladian import Lindbladian
from pennylane_lindblad.model.liouvillian import Jump
from pennylane_lindblad.model.pauli import PauliSum, words_up_to
from pennylane_lindblad.model.space import qubits_for
from pennylane_lindblad.query import Query
from pennylane_lindblad.result import Result

_MAX_STRETCHES = 60
_PATIENCE = 100
"""Lifetimes of the weakest jump after which two states that stay apart are given up on."""


def steady_state(model: Lindbladian, observables: Any = (), **options: Any) -> Result:
    """Find the state with 𝓛ρ = 0. The result has one time: how long the state took to relax.

    The fully mixed state and a generic pure one evolve side by side. The rate at which they
    approach each other turns the last motion of the first into an error estimate. If they do not
    meet, the result has `converged=False`, and an `AccuracyWarning` says that the steady state is
    not unique or was not reached.

    Args:
        model: A master equation that does not depend on time.
        observables: Operators whose expectation values are wanted.
        **options: As for `solve`, except for `checkpoint`.
    """
    checked = Options.read(model, **options)
    if model.is_time_dependent:
        raise ValueError("model depends on time, so it has no steady state; use solve.")
    if is_traced(model):
        raise ValueError("steady_state cannot run under a JAX transform; solve to a late time.")
    if checked.checkpoint is not None:
        raise ValueError("steady_state keeps no checkpoint; leave that option out.")
    if not (rates := _jump_rates(model)):
        raise ValueError("model has no dissipation, so its steady state is not unique.")
    model = _drained(model, max(rates))
    rng = np.random.default_rng(0)
    kets = [rng.normal(size=(size, 2)) @ [1, 1j] for size in model.space.dims]
    starts = [
        [np.eye(size) / size for size in model.space.dims],
        [ket / np.linalg.norm(ket) for ket in kets],
    ]
    queries = [
        density_query(model, start if len(start) > 1 else start[0], [0.0], observables)
        for start in starts
    ]
    with concrete_double_precision():
        driver, problem = Driver(checked), queries[0].problem()
        plans: list[Ansatz | None] = [None, None]
        planned = checked.device is not None and checked.ansatz is None and driver.can_grow(problem)
        if planned:
            planner = driver.planner(problem)
            walkers = [_Walker(query, planner) for query in queries]
            _relax(walkers, min(rates), planner.options)
            plans = [walker.progress.ansatz for walker in walkers]
        walkers = [_Walker(query, driver, plan) for query, plan in zip(queries, plans, strict=True)]
        elapsed, error, message = _relax(walkers, min(rates), checked)

    first, count = walkers[0], len(queries[0].probes)
    record = first.record._replace(
        error=error, values=first.record.values[:count], spread=first.record.spread[:count]
    )
    ansatz = first.progress.ansatz
    stacked = dataclasses.replace(first.progress, records=[record]).stacked()
    details = {
        "message": message,
        "planned": planned,
        "_usage": max(w.progress.usage for w in walkers),
    }
    query = dataclasses.replace(queries[0], times=np.array([elapsed]))
    result = query.result(stacked, ansatz.all_at_once(), checked.tol, **details)
    if message:
        diagnosis.warn(message)
    return result


def _jump_rates(model: Lindbladian) -> list[float]:
    """How fast each jump acts. A multiple of the identity does nothing."""
    operators = [(jump.rate, term.operator) for jump in model.jumps for term in jump.terms]
    rates = [rate * np.sum(np.abs(op.coeffs[op.codes.any(axis=1)]) ** 2) for rate, op in operators]
    return [float(rate) for rate in rates if rate > 0]


def _drained(model: Lindbladian, rate: float) -> Lindbladian:
    """Add decay out of the qubits' unused levels, where a circuit's errors would stay for ever."""
    sizes = [2 ** qubits_for(levels) for levels in model.space.dims]
    drains = []
    for k, (levels, size) in enumerate(zip(model.space.dims, sizes, strict=True)):
        for unused in range(levels, size):
            factors: list[Any] = [np.eye(other) for other in sizes]
            factors[k] = np.outer(factors[k][0], factors[k][unused])
            operator = PauliSum.from_matrix(functools.reduce(np.kron, factors))
            drains.append(Jump((Term(operator, None),), np.float64(rate), None))
    children = model.hamiltonian_terms, model.jumps + tuple(drains)
    return Lindbladian.tree_unflatten(model.space, children)


class _Walker:
    """One state that relaxes in stretches. Its old errors fade, so each stretch starts afresh."""

    def __init__(self, query: Query, driver: Driver, plan: Ansatz | None = None) -> None:
        spins = query.model.num_spins
        # Past four spins, states are compared by their one- and two-spin parts.
        words = words_up_to(spins if spins <= 4 else 2, spins)[1:]
        marks = tuple(PauliSum((word,), np.ones(1), spins) for word in words)
        problem = query.problem()
        self._problem = dataclasses.replace(problem, probes=problem.probes + marks)
        self._marks = len(marks)
        self._driver, options = driver, driver.options
        self.clock = clock_for(query, options.tol)
        grows = options.ansatz is None and options.device is None
        self._growth = driver.growth_for(problem) if grows else None
        long_run = dataclasses.replace(problem, elapsed=np.array([100 / self.clock.rate]))
        self.progress = Progress.start(problem, plan or driver.first_circuit(long_run, self.clock))
        self.progress.planned = plan is not None
        self.record: Record = Record(
            self.progress.params, query.initial.norm, 0.0, np.empty(0), np.empty(0)
        )

    @property
    def position(self) -> np.ndarray:
        """The state's coordinates, in which lengths are Frobenius norms."""
        return self.record.values[-self._marks :] / 2 ** (self._problem.state.num_spins / 2)

    def walk(self, duration: float, tol: float, usage: Usage) -> bool:
        """Evolve for a stretch. Returns whether it was completed."""
        old = self.progress
        purity = np.hypot(np.linalg.norm(self.position), 2 ** (-self._problem.state.num_spins / 2))
        complete = len(self.record.values) and self._problem.state.num_spins <= 4
        ledger = Ledger(purity if complete else self.record.norm)
        new = Progress(old.ansatz.all_at_once(), old.params, old.trend, ledger, dt=old.dt)
        new.attempts, new.usage, new.planned = old.attempts, usage, old.planned
        problem = dataclasses.replace(self._problem, elapsed=np.array([duration]))
        self._driver.advance(problem, self.clock, new, self._growth, tol)
        if not new.records:
            old.stopped, old.usage = new.stopped, new.usage
            return False
        self.progress, self.record = new, new.records[0]
        return True


def _walk_both(walkers: list[_Walker], duration: float, tol: float) -> str | None:
    """Evolve both states for a stretch, and say why if a budget ends it."""
    for walker in walkers:
        if not walker.walk(duration, tol, max(other.progress.usage for other in walkers)):
            return walker.progress.stopped
    return None


def _relax(
    walkers: list[_Walker], weakest: float, options: Options
) -> tuple[float, float, str | None]:
    """Evolve both states until they meet. Returns the time, the estimate, and any warning."""
    first, second = walkers
    if stopped := _walk_both(walkers, 0.0, options.tol):
        raise ValueError(f"steady_state could not start, because {stopped}.")
    elapsed, stretch, error, motion = 0.0, 4 / float(first.clock.rate), 2**0.5, 0.0
    gap = float(np.linalg.norm(first.position - second.position))
    reason = f"{_MAX_STRETCHES} stretches of time were not enough"
    for _ in range(_MAX_STRETCHES):
        start, old_gap, old_motion = first.position, gap, motion
        aim = max(0.05 * max(gap, 0.1 * options.tol), SMALLEST_TOL)
        if stopped := _walk_both(walkers, stretch, aim):
            reason = stopped
            break
        elapsed += stretch
        gap = float(np.linalg.norm(first.position - second.position))
        motion = float(np.linalg.norm(first.position - start))
        own, other = (float(walker.record.error) for walker in walkers)
        shrink = (gap + own + other) / max(old_gap, 1e-300)
        if motion > 3 * own:  # Both states may share a slow mode, which their gap does not show.
            shrink = max(shrink, motion / max(old_motion, 1e-300))
        # With a contraction q, a motion m and an error ε in the stretch, e ≤ q(e + m) + ε.
        bound = 2 * (shrink * motion + own) / (1 - shrink) + gap if shrink < 0.9 else 2**0.5
        error = min(bound, error + motion, 2**0.5)
        if error <= options.tol:
            return elapsed, error, None
        if gap > 0.7 * old_gap and own + other > 0.5 * old_gap:
            reason = "the circuit, or the sampling noise, does not let the states come closer"
            break
        if gap > 0.7 * old_gap and elapsed * weakest > _PATIENCE:
            message = (
                "The steady state is not unique, or is far slower than the jumps: two states are "
                f"still {gap:.2g} apart at t = {elapsed:.3g}. The result is the state reached "
                "from the fully mixed one. Use solve from your own initial state."
            )
            return elapsed, error, message
        stretch *= float(np.clip(1.3 / max(np.log(old_gap / max(gap, 1e-300)), 1e-9), 1, 2))
    message = (
        f"The steady state was not reached to tol={options.tol:g}, as {reason}: at t = "
        f"{elapsed:.3g} two states are still {gap:.2g} apart, and the error estimate is "
        f"{error:.2g}. It may not be unique; otherwise raise tol or the budgets."
    )
    return elapsed, error, message
