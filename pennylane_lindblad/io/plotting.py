"""Drawing a result. Matplotlib is imported on first use, and none of its settings is changed."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pennylane_lindblad.errors import brief
from pennylane_lindblad.utils import checks

STANDARD_ERRORS = 2
"""How many of them a plot adds to the band around a curve."""

Panel = Callable[[Any, Any], None]
"""Draws on some axes, from a result."""


def plot(
    result: Any, rows: Any, labels: Sequence[str] | None, error: bool, growth: Panel | None, ax: Any
) -> Any:
    """See `Result.plot`. `growth` draws a panel for the size of the circuits, if given."""
    chosen = _read_rows(rows, len(result.labels))
    if labels is None:
        names = [result.labels[row] for row in chosen]
    else:
        names = _read_labels(labels, len(chosen))

    panels: list[Panel] = []
    if chosen:
        panels.append(functools.partial(_draw_values, rows=chosen, names=names))
    would_be_empty = not chosen and growth is None
    if error or would_be_empty:
        panels.append(_draw_error)
    if growth is not None:
        panels.append(growth)

    if ax is None:
        grid = _new_axes(len(panels), tall_first=bool(chosen))
    else:
        grid = _read_axes(ax, len(panels))
    for draw, axes in zip(panels, grid, strict=True):
        draw(axes, result)
    if not grid[-1].get_xlabel():
        grid[-1].set_xlabel("time")
    if np.isinf(result.times).any():
        for axes in grid:
            _mark_infinity(axes, result.times)
    if not result.converged:
        grid[0].set_title("not converged", loc="right", color="firebrick", fontsize="small")
    return grid[0] if len(grid) == 1 else grid


def _read_rows(rows: Any, count: int) -> list[int]:
    if rows is None:
        return list(range(count))
    try:
        chosen = [operator.index(row) for row in np.atleast_1d(rows)]
    except (TypeError, ValueError):
        raise TypeError(f"rows must be indices into result.expect, got {brief(rows)}.") from None
    outside = [row for row in chosen if not -count <= row < count]
    if outside:
        raise ValueError(f"rows has {outside[0]}, but result.expect has {count} row(s).")
    return chosen


def _read_labels(labels: Any, count: int) -> list[Any]:
    is_several = checks.is_collection(labels) or isinstance(labels, dict)
    names = list(labels) if is_several else [labels]
    if len(names) != count:
        raise ValueError(f"labels has {len(names)} entries for {count} rows.")
    return names


def _new_axes(count: int, tall_first: bool) -> np.ndarray:
    import matplotlib.pyplot as plt

    heights = [2 if tall_first else 1] + [1] * (count - 1)
    size = (6.4, 2.6 + 1.4 * count)
    _, grid = plt.subplots(
        count, sharex=True, squeeze=False, height_ratios=heights, figsize=size, layout="constrained"
    )
    return grid[:, 0]


def _read_axes(ax: Any, count: int) -> np.ndarray:
    from matplotlib.axes import Axes

    grid = np.array(ax, dtype=object).reshape(-1)
    if not all(isinstance(axes, Axes) for axes in grid):
        raise TypeError(f"ax must be a Matplotlib Axes or a list of them, got {brief(ax)}.")
    if len(grid) != count:
        raise ValueError(f"ax must hold one Axes for each of the {count} panels, got {len(grid)}.")
    return grid


def _as_text(label: Any) -> str:
    """Matplotlib reads `$…$` as mathematics, and hides a label that starts with `_`."""
    text = str(label).replace("$", r"\$")
    return "\N{ZERO WIDTH SPACE}" + text if text.startswith("_") else text


def _positions(times: np.ndarray) -> np.ndarray:
    """Where times are drawn. Infinity stands a little to the right of the others."""
    finite = times[np.isfinite(times)]
    last, span = (finite[-1], np.ptp(finite)) if len(finite) else (0, 0)
    return np.where(np.isinf(times), last + (0.2 * span or 1), times)


def _mark_infinity(ax: Any, times: np.ndarray) -> None:
    finite = times[np.isfinite(times)]
    inside = [tick for tick in ax.get_xticks() if len(finite) and finite[0] <= tick <= finite[-1]]
    ticks = inside if len(np.unique(finite)) > 1 else list(finite[:1])
    ax.set_xticks([*ticks, _positions(times)[-1]], [*(f"{tick:g}" for tick in ticks), "∞"])


def _draw_values(ax: Any, result: Any, rows: list[int], names: list[str]) -> None:
    times = _positions(result.times)
    # No line leads to the steady state, since nothing is known on the way.
    is_finite = np.isfinite(result.times)
    on_line = is_finite & (len(np.unique(times[is_finite])) > 1)
    for row, name in zip(rows, names, strict=True):
        values = result.expect[row]
        band = result.expect_error[row] + STANDARD_ERRORS * result.stderr[row]
        if np.isinf(band).any():
            name = f"{name} (error unknown)"
            band = np.where(np.isinf(band), np.nan, band)
        if values.imag.any():
            curves = [(f"Re {name}", values.real, "-", "o"), (f"Im {name}", values.imag, "--", "s")]
        else:
            curves = [(name, values.real, "-", "o")]
        color = None  # The imaginary part takes the colour that the real part was given.
        for label, curve, style, marker in curves:
            shown = on_line if on_line.any() else ~on_line
            shape = style if on_line.any() else marker
            (line,) = ax.plot(times[shown], curve[shown], shape, color=color, label=_as_text(label))
            color = line.get_color()
            if on_line.any():
                edges = (curve - band)[on_line], (curve + band)[on_line]
                ax.fill_between(times[on_line], *edges, color=color, alpha=0.2, lw=0)
            if not on_line.all():
                points = times[~on_line], curve[~on_line], band[~on_line]
                shape = marker if on_line.any() else "none"
                ax.errorbar(*points, fmt=shape, color=color, capsize=4)
    if not ax.get_ylabel():
        ax.set_ylabel("expectation value")
    if len(rows) <= 12:  # A longer legend would hide the curves.
        for text in ax.legend().get_texts():
            text.set_usetex(False)


def _draw_error(ax: Any, result: Any) -> None:
    ax.plot(
        _positions(result.times), result.error, ".-", markersize=3, color="black", label="estimate"
    )
    ax.axhline(result.tol, color="firebrick", linestyle=":", label="tol")
    ax.set(ylabel="error", ylim=(0, 1.15 * np.max(result.error, initial=result.tol)))
    ax.legend(ncols=2)


def draw_cnots(ax: Any, result: Any) -> None:
    """The length of each time's circuit."""
    ax.plot(_positions(result.times), result.cnots, ".-", markersize=3)
    _label_counts(ax, "CNOTs", np.max(result.cnots, initial=1))


def draw_parameters(ax: Any, result: Any) -> None:
    """The number of parameters that an ansatz has switched on."""
    names = ["Hermitian part", "anti-Hermitian part"] if result.parts else [None]
    for part, name in zip(result.parts or [result], names, strict=True):
        if len(part.times) > 0:
            starts = np.sort(part.ansatz.starts) + part.times[0]
            edges = np.union1d(starts[starts < part.times[-1]], part.times[[0, -1]])
            counts = np.searchsorted(starts, edges, side="right")
            ax.step(edges, counts, ".-", markersize=3, where="post", label=name)
    _label_counts(ax, "parameters", ax.get_ylim()[1])
    if result.parts:
        ax.legend()


def _label_counts(ax: Any, label: str, largest: float) -> None:
    ax.set(ylabel=label, ylim=(0, 1.1 * largest))
    ax.locator_params(axis="y", integer=True)
