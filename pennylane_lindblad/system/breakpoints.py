"""The times that a function of time itself singles out: the edges and centres of its pulses.

No grid is fine enough for every pulse. But a pulse is placed by arithmetic on t, such as `t < end`,
`t - centre` or `t % period`. So the function is called with a stand-in for t, which solves for the
time at which each such expression next changes. What the function returns is not used.
Where the stand-in turns into a plain number, the sample times of the function's tables take over.
"""

import contextlib
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pennylane as qp

from pennylane_lindblad.system.drives import Drive, bundle_of
from pennylane_lindblad.system.sample_tables import contents_of
from pennylane_lindblad.utils import limits
from pennylane_lindblad.utils.arrays import Array, is_traced

_MAX_CALLS = 10_000
"""Calls for each function. A train of more pulses than this takes more steps than a run may."""

_MAX_FOUND = 2**20
_TABLE = 256
"""Of the breakpoints in a longer array, none is expected to hide others behind an `if`."""

_COMPARISONS = (np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal)
_CROSSINGS = (*_COMPARISONS, np.minimum, np.maximum, np.fmin, np.fmax)
_DIVISIONS = (np.remainder, np.fmod, np.floor_divide, np.divmod)
_ROUNDINGS = (np.floor, np.ceil, np.trunc, np.rint)


class _Notes(NamedTuple):
    """What one call showed: times from now, and each (value, slope) that became a plain number."""

    delays: list[Array]
    exits: list[tuple[float, float]]


class _Line(np.lib.mixins.NDArrayOperatorsMixin):
    """A number that changes with t at a constant `slope`.

    Each time from now at which an operation on it changes course is added to `notes`.
    """

    def __init__(self, value: float, slope: float, notes: _Notes) -> None:
        self.value, self.slope, self.notes = value, slope, notes

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        values = [_plain(x) for x in inputs]
        traced = is_traced(values)
        result = (getattr(jnp, ufunc.__name__) if traced else getattr(ufunc, method))(*values)
        if any(map(np.iscomplexobj, values)):
            return result
        slopes = [x.slope if isinstance(x, _Line) else 0.0 for x in inputs]
        if ufunc in _CROSSINGS:
            self._note_zero(values[0] - values[1], slopes[0] - slopes[1])
        elif ufunc in _DIVISIONS and not slopes[1] and not traced:
            self._note_multiples(np.asarray(values[1]))
        elif ufunc in _ROUNDINGS:
            self._note_multiples(0.5)
        slope = _slope(ufunc, values, slopes)
        if slope is None:
            return result
        if ufunc in (np.add, np.subtract, np.remainder, np.fmod):
            self._note_zero(result, slope)
        return result if traced or np.ndim(result) else type(self)(result, slope, self.notes)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        """In `np.interp`, `np.clip` and the like, the first other argument holds thresholds."""
        for other in [np.asarray(arg) for arg in args if not isinstance(arg, _Line)][:1]:
            if other.dtype.kind in "if":
                self._note_zero(self.value - other, self.slope)
        args, options = jax.tree.map(_plain, (args, options))
        return function(*args, **options)

    def __float__(self) -> float:
        self.notes.exits.append((self.value, self.slope))
        return float(self.value)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(float(self), dtype)

    def __hash__(self) -> int:
        return id(self)

    def _rounded(self, rounding: Callable[[float], int]) -> int:
        self._note_multiples(0.5)
        return rounding(self.value)

    def __int__(self) -> int:
        return self._rounded(int)

    def __floor__(self) -> int:
        return self._rounded(math.floor)

    def __ceil__(self) -> int:
        return self._rounded(math.ceil)

    def __round__(self) -> int:
        return self._rounded(round)

    def _note_zero(self, value: Array, slope: Array) -> None:
        self.notes.delays.append(-value / (slope + np.float64(0)))

    def _note_multiples(self, unit: Array) -> None:
        below = self.value % unit
        self._note_zero(np.array([below, below - unit]), self.slope)


class _JaxLine(_Line):
    """JAX's functions take this one. But its arrays then swallow it, as in `centre - t`."""

    def __jax_array__(self) -> Array:
        return jnp.asarray(self.value)


def _plain(value: Any) -> Any:
    return np.float64(value.value) if isinstance(value, _Line) else value


def _slope(ufunc: Any, values: list[Array], slopes: list[float]) -> Array | None:
    """The slope of an operation's result, or None if that is no straight line."""
    if ufunc in (np.add, np.subtract, np.negative, np.positive):
        return ufunc(*slopes)
    if ufunc in (np.absolute, np.fabs):
        return np.sign(values[0]) * slopes[0]
    if ufunc is np.multiply and not all(slopes):
        return slopes[0] * values[1] + slopes[1] * values[0]
    if ufunc is np.divide and not slopes[1]:
        return slopes[0] / values[1]
    if ufunc in (np.remainder, np.fmod) and not slopes[1]:
        return slopes[0]
    return None


def _look_ahead(drive: Drive, now: float) -> tuple[list[np.ndarray], list[Array], _Notes]:
    """The breakpoints that show at one time: the known ones, and those that are traced."""
    notes = _Notes([], [])
    for kind in (_Line, _JaxLine):
        # A function may refuse the stand-in at any point. What it showed until then still holds.
        with contextlib.suppress(Exception), qp.QueuingManager.stop_recording():
            drive(kind(np.float64(now), 1.0, notes))
            break
    traced = []
    for delay in filter(is_traced, notes.delays):
        with contextlib.suppress(jax.errors.UnexpectedTracerError):  # From the function's own vmap.
            traced.append(jnp.ravel(jax.lax.stop_gradient(now + delay)))
    return [now + np.ravel(d) for d in notes.delays if not is_traced(d)], traced, notes


def _walk(
    drive: Drive, start: float, end: float, calls: int, tables: list[np.ndarray] | None
) -> list[Array]:
    """Go from breakpoint to breakpoint, since passing one may open a branch that holds the next."""
    found: list[Array] = []
    lines: set[tuple[float, float]] = set()
    now, count, visited = start, 0, []
    for call in range(calls):
        known, traced, notes = _look_ahead(drive, now)
        found += known + (traced if call == 0 else [])
        count += sum(map(len, known))
        for value, slope in notes.exits if tables else ():
            if slope and (line := (float(f"{now - value / slope:.12g}"), slope)) not in lines:
                lines.add(line)
                found += [now + (knots - value) / slope for knots in tables or ()]
                count += sum(map(len, tables or ()))
        ahead = np.concatenate([[np.inf], *(times for times in known if len(times) <= _TABLE)])
        now = ahead[ahead > now].min()
        if not now < end or count > _MAX_FOUND:
            return found
        visited.append(now)
        now += 1e-13 * max(abs(now), now - start)
    return found if tables is None else [*found, _continued(visited, end)]


def _continued(visited: list[float], end: float) -> np.ndarray:
    """More breakpoints at the same mean spacing, as for a long table read by `int(t / dt)`."""
    spacing = (visited[-1] - visited[0]) / (len(visited) - 1)
    if not np.isfinite(end) or not spacing > 0:
        return np.empty(0)
    _check_count(int((end - visited[-1]) / spacing))
    return np.arange(visited[-1], end, spacing)


def _check_count(count: int) -> None:
    what = "The functions of time have {} sample times in this run"
    limits.check_limit(count, limits.SAMPLES, what, "Use fewer samples, or a shorter run.")


def _search(drive: Drive, span: tuple[float, float, int]) -> list[Array]:
    tables, inner = contents_of(drive)
    return [*tables, *(times for f in (drive, *inner) for times in _walk(f, *span, tables))]


def _search_surface(drive: Drive, span: tuple[float, float, int]) -> list[Array]:
    knots = getattr(getattr(drive, "func", drive), "x", None)
    listed = [knots] if isinstance(knots, np.ndarray) and knots.ndim == 1 else []
    return listed + _walk(drive, *span, None)


def find_breakpoints(drives: Iterable[Drive], start: Array, end: Array, deep: bool = True) -> Array:
    """The breakpoints from `start` to `end`. Traced ones may lie outside, or not be finite.

    Without `deep`, nothing inside the functions is looked at. A checkpoint's digest is taken so.
    """
    span = (0.0, np.inf, 200) if is_traced(start, end) else (float(start), float(end), _MAX_CALLS)
    bundles = ((drive, bundle_of(drive)) for drive in drives)
    sources = {
        id(f): f for drive, bundle in bundles for f in (bundle.sources if bundle else [drive])
    }
    search = _search if deep else _search_surface
    with np.errstate(all="ignore"), jax.ensure_compile_time_eval(), jax.disable_jit():
        found = [times for source in sources.values() for times in search(source, span)]
    times = np.unique(np.concatenate([[], *(times for times in found if not is_traced(times))]))
    times = times[np.isfinite(times) & (times >= span[0]) & (times <= span[1])]
    # Different calls find one breakpoint with different rounding.
    times = times[np.diff(times, prepend=-np.inf) > 1e-14 * np.abs(times)]
    _check_count(len(times))
    traced = list(filter(is_traced, found))
    return jnp.concatenate([times, *traced]) if traced else times
