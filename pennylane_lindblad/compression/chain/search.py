"""The search on a chain, where each fit is expensive and so only likely depths are tried."""

import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np
import scipy.optimize

from pennylane_lindblad.circuits.blocks import Circuit
from pennylane_lindblad.circuits.mps.expectations import bloch_vectors
from pennylane_lindblad.circuits.transfer import transfer_matrices
from pennylane_lindblad.compression.chain.engine import ChainEngine
from pennylane_lindblad.compression.chain.steady import is_damped_everywhere
from pennylane_lindblad.compression.fitting.engine import Fit
from pennylane_lindblad.compression.fitting.search import PROGRESS, Search, stalls
from pennylane_lindblad.compression.fitting.starts import exchange_start, sequential_start

# The numbers below are empirical.

_GAIN_FROM_FIT = 22
"""A fit lowers the error of the model's Trotter layers by about this factor."""

_GAIN_FROM_CYCLE = 5
"""One more cycle of layers lowers the error of a fit by up to this factor."""

_MANY_CYCLES = 4
"""If even so many cycles are scaled down, a start's error does not predict that of its fit."""

_EXCHANGE_CNOTS = 6
"""The CNOTs for each spin of an `exchange_start`."""

_SEQUENTIAL_CNOTS = 9
"""About the CNOTs for each spin of a `sequential_start`."""

_CONTINUE_WITHIN = 1.3
"""A fit is continued only within this factor of the goal, since it can gain about a fifth."""


def _wide_engine(search: Search) -> ChainEngine | None:
    """The search's engine, if its chain has terms that span three spins."""
    engine = search.engine
    return engine if isinstance(engine, ChainEngine) and engine.chain.is_wide else None


def _refined(search: Search, start: Circuit, depth: int, jitter: bool) -> Fit:
    """Fit a start. On a wide chain, go on until a fine simulation agrees with the result."""
    fit = search.refine(start, depth, jitter)
    engine = _wide_engine(search)
    if engine is None:
        return fit
    # A continued fit aims below the goal, since the correction drifts as the angles move.
    stricter = dataclasses.replace(search, goal=0.9 * search.goal)
    last_error = math.inf
    for calibration in range(1, 5):
        # A fit that is far from the goal is not worth a fine simulation.
        if fit.error > 1.5 * search.goal:
            break
        fit = fit._replace(error=engine.calibrate(fit.circuit))
        has_stalled = fit.error > min(PROGRESS * last_error, _CONTINUE_WITHIN * search.goal)
        if fit.error <= search.goal or has_stalled or calibration == 4:
            break
        last_error = fit.error
        fit = stricter.refine(fit.circuit, depth, jitter=False)
    return fit


def _unfitted_residual(search: Search, circuit: Circuit) -> np.ndarray:
    transfer = transfer_matrices(circuit.free, search.engine.tensors.of(circuit.free))
    return search.engine.evaluate(transfer, (), _GAIN_FROM_FIT * search.goal).residual


def _unfitted_error(search: Search, circuit: Circuit) -> float:
    return float(np.abs(_unfitted_residual(search, circuit)).max())


def _likely_depth(search: Search, start_at: Callable[[int], Circuit], least: int) -> int:
    """The least depth at which a fit should reach the goal, or else come nearest to it."""
    layers = search.layers
    cycle = layers.cycle
    if cycle == 0:
        return 0
    if layers.scale(_MANY_CYCLES * cycle + 1) < 1:
        return max(least, cycle + 1)
    good_enough = _GAIN_FROM_FIT * search.goal

    @functools.cache
    def error_at(depth: int) -> float:
        is_weakened = depth > 1 and layers.scale(depth) < 1
        return math.inf if is_weakened else _unfitted_error(search, start_at(depth))

    # Go through the depths that are whole cycles and one layer, as Strang's splitting has them.
    depth = least + (1 - least) % cycle
    while error_at(depth) > good_enough:
        deeper = start_at(depth + cycle)
        # Pruning can take a start of 1.6 times `max_cnots` down to that limit.
        if deeper.cnots > 1.6 * search.max_cnots or not search.engine.has_room_for(deeper):
            return depth
        if depth > _MANY_CYCLES * cycle and error_at(depth + cycle) > PROGRESS * error_at(depth):
            return depth
        depth += cycle
    last_cycle = range(max(depth - cycle + 1, least), depth + 1)
    return next(k for k in last_cycle if error_at(k) <= good_enough)


def _grow(search: Search, least_depth: int) -> list[Fit]:
    """Fit ever more Trotter layers, until they meet the goal or no longer help."""
    layers = search.layers
    start_at = functools.cache(layers.circuit)
    depth = _likely_depth(search, start_at, least_depth)
    fits: list[Fit] = []
    while search.engine.has_room_for(start_at(depth)):
        start = start_at(depth)
        fit = _refined(search, start, depth, jitter=layers.scale(depth) < 1)
        fits.append(fit)
        if fit.error <= search.goal or start.cnots > search.max_cnots:
            break
        if stalls(fits) == search.most_stalls or layers.cycle == 0:
            break
        cycles = min(math.log(fit.error / search.goal, _GAIN_FROM_CYCLE), 2)
        depth += max(round(layers.cycle * cycles), 1, stalls(fits))
    return fits


def search_chain(search: Search, previous: Fit | None) -> Fit:
    """Try the `previous` circuit if it is near the target, and then the model's Trotter layers."""
    if _wide_engine(search) is not None:
        search = dataclasses.replace(search, layers=search.layers.with_sparse_jumps())
    fits = []
    least_depth = 0
    if previous is not None:
        least_depth = max(previous.depth - search.layers.cycle, 0)
        if _unfitted_error(search, previous.circuit) <= _GAIN_FROM_FIT * search.goal:
            reused = _refined(search, previous.circuit, previous.depth, jitter=False)
            if search.meets(reused):
                return reused
            fits.append(reused)
    return search.best(fits + search.finish(_grow(search, least_depth)))


def _exchanges(search: Search, engine: ChainEngine) -> list[Fit]:
    """Fits from circuits of exchange and decay, whose few shared angles are fitted first."""
    # A magnetisation that the bulk conserves lies along the spins' main axis.
    _, _, (axis, *_) = np.linalg.svd(bloch_vectors(engine.target, engine.chain))

    def residual(angles: np.ndarray, direction: np.ndarray) -> np.ndarray:
        return _unfitted_residual(search, exchange_start(engine.chain.order, direction, angles))

    fits: list[Fit] = []
    for direction in (axis, -axis, axis, -axis):
        at_angles = functools.partial(residual, direction=direction)
        guesses = search.rng.uniform(0.2, [1.4, 1.4, 1.4, 2 * np.pi, np.pi], (12, 5))
        guess = guesses[np.argmin([np.linalg.norm(at_angles(angles)) for angles in guesses])]
        angles = scipy.optimize.least_squares(at_angles, guess, diff_step=0.01, max_nfev=10).x
        start = exchange_start(engine.chain.order, direction, angles)
        fits.append(_refined(search, start, 0, jitter=True))
        if search.meets(fits[-1]):
            break
    return fits


def _sequential(search: Search, engine: ChainEngine) -> list[Fit]:
    """Fits from random sequential circuits, until one meets the goal."""
    fits: list[Fit] = []
    # About one start in five ends in a local minimum.
    while len(fits) < 5 and not any(map(search.meets, fits)):
        start = sequential_start(engine.chain.order, search.rng)
        fits.append(_refined(search, start, 0, jitter=False))
    return fits


def search_steady(search: Search, start: Fit | None) -> Fit:
    """Try the `start`, a few of the model's layers, sequential circuits, and then more layers."""
    engine = search.engine
    assert isinstance(engine, ChainEngine)
    # No start is near a steady state, so the error falls slowly at first.
    patient = dataclasses.replace(engine.effort, patience=30)
    # Between distant reservoirs a few layers seldom suffice, so they are given up sooner.
    has_reservoirs = not is_damped_everywhere(search.layers.splitting.terms)
    if not has_reservoirs:
        engine.effort = patient
    if start is not None:
        refined = _refined(search, start.circuit, start.depth, jitter=False)
        if refined.error < _CONTINUE_WITHIN * search.goal:
            return search.best(search.finish([refined]))

    def grown(least_depth: int, cnots_per_spin: int) -> list[Fit]:
        most = min(search.max_cnots, cnots_per_spin * engine.num_spins)
        return _grow(dataclasses.replace(search, max_cnots=most), least_depth)

    is_line = engine.num_spins > 2 and not engine.chain.is_ring
    fits = []
    if is_line and has_reservoirs and search.max_cnots >= _EXCHANGE_CNOTS * engine.num_spins:
        shallow = grown(0, _EXCHANGE_CNOTS // 2)
        if any(map(search.meets, shallow)):
            return search.best(search.finish(shallow))
        fits = _exchanges(search, engine)
        if any(map(search.meets, fits)):
            return search.best(fits)

    layered = grown(0, _SEQUENTIAL_CNOTS)
    engine.effort = patient
    has_room = search.max_cnots >= _SEQUENTIAL_CNOTS * engine.num_spins
    if is_line and has_room and search.best(layered).error > _GAIN_FROM_CYCLE * search.goal:
        fits += _sequential(search, engine)
    if any(map(search.meets, fits)):
        return search.best(fits)
    if layered and has_room and not search.meets(layered[-1]):
        layered += grown(layered[-1].depth + search.layers.cycle, cnots_per_spin=20)
    return search.best(fits + search.finish(layered))
