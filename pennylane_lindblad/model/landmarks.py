"""The times that a function of time itself singles out: the edges and centres of its pulses.

No grid is fine enough for every pulse. But a pulse is placed by arithmetic on t, such as `t < end`,
`t - centre` or `t % period`. So the function is called with a stand-in for t, which solves for the
time at which each such expression next changes. What the function returns is not used.
"""

import contextlib
import math
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pennylane_lindblad.arrays import Array, is_traced
from pennylane_lindblad.model.drives import Drive

_MAX_CALLS = 10_000
"""Calls for each function. A train of more pulses than this takes more steps than a run may."""

_MAX_FOUND = 2**20
_TABLE = 256
"""Of the landmarks in a longer array, none is expected to hide others behind an `if`."""

_COMPARISONS = (np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal)
_CROSSINGS = (*_COMPARISONS, np.minimum, np.maximum, np.fmin, np.fmax)
_DIVISIONS = (np.remainder, np.fmod, np.floor_divide, np.divmod)
_ROUNDINGS = (np.floor, np.ceil, np.trunc, np.rint)


class _Line(np.lib.mixins.NDArrayOperatorsMixin):
    """A number that changes with t at a constant `slope`.

    Each time from now at which an operation on it changes course is added to `delays`.
    """

    def __init__(self, value: float, slope: float, delays: list[Array]) -> None:
        self.value, self.slope, self.delays = value, slope, delays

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
        return result if traced or np.ndim(result) else type(self)(result, slope, self.delays)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        """In `np.interp`, `np.clip` and the like, the first other argument holds thresholds."""
        for other in [np.asarray(arg) for arg in args if not isinstance(arg, _Line)][:1]:
            if other.dtype.kind in "if":
                self._note_zero(self.value - other, self.slope)
        args, options = jax.tree.map(_plain, (args, options))
        return function(*args, **options)

    def __float__(self) -> float:
        return float(self.value)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(self.value, dtype)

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
        self.delays.append(-value / (slope + np.float64(0)))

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


def _look_ahead(drive: Drive, now: float) -> tuple[list[np.ndarray], list[Array]]:
    """The landmarks that show at one time: the known ones, and those that are traced."""
    delays: list[Array] = []
    for kind in (_Line, _JaxLine):
        # A function may refuse the stand-in at any point. What it showed until then still holds.
        with contextlib.suppress(Exception):
            drive(kind(np.float64(now), 1.0, delays))
            break
    traced = []
    for delay in filter(is_traced, delays):
        with contextlib.suppress(jax.errors.UnexpectedTracerError):  # From the function's own vmap.
            traced.append(jnp.ravel(jax.lax.stop_gradient(now + delay)))
    return [now + np.ravel(delay) for delay in delays if not is_traced(delay)], traced


def _walk(drive: Drive, start: float, end: float, calls: int) -> list[Array]:
    """Go from landmark to landmark, since passing one may open a branch that holds the next."""
    # SciPy's interpolants keep the stand-in out, but list their sample times.
    knots = getattr(getattr(drive, "func", drive), "x", None)
    found = [knots] if isinstance(knots, np.ndarray) and knots.ndim == 1 else []
    now, count = start, 0
    for call in range(calls):
        known, traced = _look_ahead(drive, now)
        found += known + (traced if call == 0 else [])
        count += sum(map(len, known))
        ahead = np.concatenate([[np.inf], *(times for times in known if len(times) <= _TABLE)])
        now = ahead[ahead > now].min()
        if not now < end or count > _MAX_FOUND:
            break
        now += 1e-13 * max(abs(now), now - start)
    return found


def find_landmarks(drives: Iterable[Drive], start: Array, end: Array) -> Array:
    """The landmarks from `start` to `end`. Traced ones may lie outside, or not be finite."""
    span = (0.0, np.inf, 200) if is_traced(start, end) else (float(start), float(end), _MAX_CALLS)
    with np.errstate(all="ignore"), jax.ensure_compile_time_eval(), jax.disable_jit():
        found = [times for drive in drives for times in _walk(drive, *span)]
    times = np.unique(np.concatenate([[], *(times for times in found if not is_traced(times))]))
    times = times[np.isfinite(times) & (times >= span[0]) & (times <= span[1])]
    # Different calls find one landmark with different rounding.
    times = times[np.diff(times, prepend=-np.inf) > 1e-14 * np.abs(times)]
    traced = list(filter(is_traced, found))
    return jnp.concatenate([times, *traced]) if traced else times
