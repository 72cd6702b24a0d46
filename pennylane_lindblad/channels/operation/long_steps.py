"""Warnings for a given number of steps that is far too small, and for unsound traced numbers."""

import jax
import jax.numpy as jnp
import numpy as np

from pennylane_lindblad.channels.model.pulses import shortest_pulse
from pennylane_lindblad.channels.model.splitting import Splitting
from pennylane_lindblad.channels.model.terms import Terms
from pennylane_lindblad.channels.model.traced_splitting import Structure
from pennylane_lindblad.channels.stepping.estimate import Estimate
from pennylane_lindblad.channels.stepping.limit import CoarseGrid
from pennylane_lindblad.output import accuracy
from pennylane_lindblad.utils import limits
from pennylane_lindblad.utils.arrays import Array

_FAR_OFF = 0.2
"""An error of this size in a word's value is warned of, though no tolerance was asked for."""

_TOO_LONG = (
    "The steps are far too long for this model, so the values may be off by {}. Take more steps, "
    "or leave them to the tol of qlb.evolve."
)


def _is_one_exact_gate(splitting: Splitting) -> bool:
    """Whether one step is exact: all terms commute, and each jump is traceless and on one spin."""
    parts = splitting.terms.parts
    is_inexact = (own.is_jump and (len(own.sites) > 1 or not own.codes.all()) for own in parts)
    return len(splitting.order) < 2 and not any(is_inexact)


def warn_of_known(terms: Terms, grid: np.ndarray) -> None:
    """Warn of a pulse within a step, or of steps in which a spin or a drive turns too far."""
    times = grid[[0, -1]]
    pulse = shortest_pulse(terms, *times)
    if pulse and not np.isin(pulse, grid).all() and np.ptp(pulse) < 0.999 * np.diff(grid).max():
        accuracy.warn(
            f"The pulse from t = {pulse[0]:g} to {pulse[1]:g} is shorter than a step, so it acts "
            "at the wrong time. qlb.evolve ends its steps at the edges of pulses."
        )
        return
    splitting = Splitting(terms)
    if _is_one_exact_gate(splitting) and not terms.timeline.model.is_time_dependent:
        return
    needed = terms.rotation_angle(*times)
    if needed < limits.TROTTER_STEPS:
        needed = len(CoarseGrid.of(terms, times, _FAR_OFF / 4).edges) - 1
    shortfall = needed / (len(grid) - 1)
    if shortfall > 1.2 and terms.num_spins <= 6 and needed < limits.TROTTER_STEPS:
        # On few spins the error is quickly estimated, and long steps may turn out to be good.
        if (error := Estimate(splitting, None, times, _FAR_OFF).of_steps(grid)) > _FAR_OFF:
            accuracy.warn(_TOO_LONG.format(f"{min(error, 2):.2g}"))
    elif shortfall > 2.5:
        accuracy.warn(_TOO_LONG.format("any amount"))


def _flaws(structure: Structure, scalars: Array, integrals: Array) -> Array:
    """The largest angle of a step, the error from the drives' timing, and any invalid value."""
    parts = structure.parts
    columns = np.concatenate([part.columns for part in parts])
    owners = np.repeat(np.arange(len(parts)), [len(part.columns) for part in parts])
    sizes = np.concatenate([np.linalg.norm(part.table, axis=1) for part in parts])
    rates = np.array([part.rate or 0 for part in parts])[owners]
    functions = zip(structure.functions[columns], structure.functions[rates], rates, strict=True)
    places = [structure.products[(k, k, m) if rate else (k, 0, 0)] for k, m, rate in functions]
    own = sizes * scalars[columns]
    angles = 2 * integrals[:, places] * jnp.where(rates, scalars[rates] * abs(own) ** 2, own)
    first, second = angles[0::2], angles[1::2]

    on_spin = np.zeros((len(columns), structure.num_spins))
    for row, owner in zip(on_spin, owners, strict=True):
        row[list(parts[owner].sites)] = 1
    step_angles = jnp.sqrt((abs(first + second) ** 2 @ on_spin).max(axis=1))
    # What acts in one half of a step is applied a quarter of the step too early or too late.
    timing = abs(first - second).max(axis=1) @ jnp.minimum(step_angles, step_angles.mean()) / 4

    # The imaginary parts of the columns that share a word of H must cancel.
    stops = np.cumsum([len(part.codes) for part in parts])
    words = np.concatenate(
        [stop - 1 - abs(part.table).argmax(axis=1) for stop, part in zip(stops, parts, strict=True)]
    )
    imaginary = jax.ops.segment_sum(angles.imag.T, words, stops[-1])
    negative = jnp.where(rates, -angles.real, 0)
    unsound = jnp.maximum(abs(imaginary).max(), negative.max()) - 1e-5 * abs(angles).max()
    return jnp.stack([step_angles.max(), timing, jnp.maximum(unsound, -integrals[0, 0].real)])


def warn_of_traced(structure: Structure, scalars: Array, integrals: Array) -> None:
    """Warn of long steps or invalid values at run time, from each half step's `integrals`."""
    is_exact = _is_one_exact_gate(Splitting(structure.terms))

    def report(flaws: Array) -> None:
        angle, timing, unsound = np.asarray(flaws)
        if not unsound <= 0:
            accuracy.warn(
                "The traced input of evolve is unsound: NaN, a negative rate, a non-Hermitian "
                "hamiltonian, or a time that goes back."
            )
        elif not is_exact and (angle > np.pi or timing > _FAR_OFF):
            accuracy.warn(_TOO_LONG.format("any amount"))

    if structure.parts:
        jax.debug.callback(report, _flaws(structure, *jax.lax.stop_gradient((scalars, integrals))))
