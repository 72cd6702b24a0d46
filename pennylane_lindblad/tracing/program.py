"""A whole solve as a function of arrays, with its Jacobian."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pennylane_lindblad import limits
from pennylane_lindblad.arrays import Array
from pennylane_lindblad.estimators import tables
from pennylane_lindblad.estimators.simulator import Simulator, products
from pennylane_lindblad.evolution import clock as clocks
from pennylane_lindblad.evolution import edges
from pennylane_lindblad.evolution.readout import record_from
from pennylane_lindblad.query import Query
from pennylane_lindblad.result import Result
from pennylane_lindblad.tracing.lifting import Packing, traced_amplitudes
from pennylane_lindblad.tracing.loop import Settings, Snapshot, trajectory
from pennylane_lindblad.tracing.response import Linearization


class Spec(NamedTuple):
    """All that is static about a solve."""

    packing: Packing
    settings: Settings


def values(spec: Spec, leaves: list[Array]) -> Result:
    """The result, with `converged` left for the caller to fill in."""
    query = spec.packing.unpack(leaves)
    return _finish(spec, query, _snapshots(spec, query, None))


def real_entries(arrays: Iterable[Array]) -> Array:
    """The arrays as one real vector. A complex one gives its real, then its imaginary parts."""
    parts = [(x.real, x.imag) if jnp.iscomplexobj(x) else (x,) for x in arrays]
    return jnp.concatenate([part.ravel() for pair in parts for part in pair])


def jacobian(
    spec: Spec, moved: tuple[int, ...], leaves: list[Array]
) -> tuple[Result, Result, Array]:
    """The result, its derivatives by the `real_entries` of the `moved` leaves, and what they lack.

    Two shares may be lacking: what the circuit cannot follow, and what moving edges would add.
    """
    query = spec.packing.unpack(leaves)
    point = real_entries(leaves[k] for k in moved)
    count = len(point)
    size = 8 * count * len(query.times) * 4**query.model.num_spins
    advice = "Differentiate by fewer numbers, or ask for fewer times."
    limits.check_limit(size, limits.ARRAY_BYTES, "The derivatives would take {} bytes", advice)

    def shifted(shift: Array) -> Query:
        new, start = list(leaves), 0
        for k in moved:
            for unit in (1, 1j)[: 1 + jnp.iscomplexobj(leaves[k])]:
                new[k] = new[k] + unit * shift[start : start + new[k].size].reshape(new[k].shape)
                start += new[k].size
        return spec.packing.unpack(new)

    def slopes(function: Callable[[Query], Array]) -> Array:
        return jnp.moveaxis(
            jax.jacfwd(lambda shift: function(shifted(shift)))(jnp.zeros(count)), -1, 0
        )

    marks = spec.packing.unpack([k in moved for k in range(len(leaves))])
    linearization = _linearize(spec, query, marks, slopes)
    mixed_slopes, missed = None, 0.0
    if query.model.is_time_dependent:
        mix = edges.generic_mix(count)
        _, mixed_slopes = jax.jvp(
            lambda shift: _amplitudes(shifted(shift), query.scan_grid), [jnp.zeros(count)], [mix]
        )
        missed = _missed_edges(query, shifted, point * (edges.NUDGE * mix))
    snapshots = _snapshots(spec, query, linearization, mixed_slopes)
    response = snapshots.response
    assert response is not None
    norms, vectors = snapshots.ledger.norm, snapshots.vector
    norm_slopes = jnp.einsum("tkd,td->tk", response.vectors, vectors)
    vector_slopes = (response.vectors - norm_slopes[..., None] * vectors[:, None]) / norms[
        :, None, None
    ]
    first_norm = query.problem().first_ledger().norm
    param_slopes = jax.lax.map(
        lambda pair: linearization.of_params(pair[0], pair[1], first_norm),
        (snapshots.params, vector_slopes),
    )

    def result(shift: Array) -> Result:
        ledger = snapshots.ledger._replace(norm=norms + norm_slopes @ shift)
        params, vector = snapshots.params + shift @ param_slopes, vectors + shift @ vector_slopes
        return _finish(spec, shifted(shift), Snapshot(params, ledger, vector, None))

    def along(direction: Array) -> tuple[Result, Result]:
        return jax.jvp(result, (jnp.zeros(count),), (direction,))

    primal, derivatives = jax.vmap(along, out_axes=(None, 0))(jnp.eye(count))
    lost, peak = response.lost.max(axis=0), response.peak.max(axis=0)
    return primal, derivatives, jnp.stack([(lost / (peak + 1e-300)).max(), missed])


def _missed_edges(query: Query, shifted: Callable[[Array], Query], nudge: Array) -> Array:
    grid = query.scan_grid

    def values(share: Array) -> Array:
        drives = shifted(share * nudge).model._drives
        return jnp.stack([jax.vmap(drive)(query.times[0] + grid) for drive in drives], axis=1)

    change = (values(1.0) - values(-1.0)) / 2
    return edges.missed_share(grid, change, jax.jvp(values, [0.0], [1.0])[1])


def _amplitudes(query: Query, elapsed: Array) -> Array:
    return jnp.asarray(traced_amplitudes(query.model.liouvillian(), query.times[0])(elapsed))


def _linearize(
    spec: Spec, query: Query, marks: Query, slopes: Callable[..., Array]
) -> Linearization:
    """`marks` says which leaves move, and `slopes` differentiates a function of the query."""

    def diagonals(query: Query) -> Array:
        return jnp.asarray(tables.tabulate_liouvillian(query.problem().liouvillian).diagonals)

    def initial(query: Query) -> Array:
        return query.problem().first_ledger().norm * query.initial.vector()

    if marks.times:
        raise ValueError("times cannot be differentiated. Scale the model by a factor instead.")
    terms = [*marks.model.hamiltonian_terms, *(t for jump in marks.model.jumps for t in jump.terms)]
    moves_table = any(t.operator.coeffs for t in terms) or any(j.rate for j in marks.model.jumps)
    duration = query.times[-1] - query.times[0]
    return Linearization(
        table=tables.tabulate_liouvillian(query.problem().liouvillian),
        table_slopes=slopes(diagonals) if moves_table else None,
        amplitudes=lambda t: (_amplitudes(query, t), slopes(lambda query: _amplitudes(query, t))),
        longest=duration / 256 if query.model.is_time_dependent else np.inf,
        initial=slopes(initial),
        moves_state=any(jax.tree.leaves(marks.initial)),
        **Linearization.untied(spec.settings.ansatz, query.initial),
    )


def _snapshots(
    spec: Spec, query: Query, linearization: Linearization | None, slopes: Array = None
) -> Snapshot:
    problem, settings = query.problem(), spec.settings
    simulator = Simulator.build(problem.liouvillian, problem.state, settings.ansatz)
    amplitudes = traced_amplitudes(problem.liouvillian, query.times[0])
    clock = clocks.make_clock(
        problem.liouvillian, amplitudes, query.scan_grid, settings.tol, slopes
    )
    ledger = problem.first_ledger()
    if not query.runs_backwards:
        return trajectory(settings, simulator, clock, problem.elapsed, ledger, linearization)

    def leg(end: Array) -> Snapshot:
        mirrored = linearization and dataclasses.replace(
            linearization, amplitudes=lambda t: linearization.amplitudes(jnp.maximum(end - t, 0))
        )
        run = trajectory(
            settings, simulator, clock.backwards_from(end), end[None], ledger, mirrored
        )
        return jax.tree.map(lambda leaf: leaf[0], run)

    return jax.lax.map(leg, problem.elapsed)


def _finish(spec: Spec, query: Query, snapshots: Snapshot) -> Result:
    problem, settings = query.problem(), spec.settings

    def record(params: Array, ledger: Any, vector: Array) -> Any:
        return record_from(
            problem, settings.method, params, ledger, products(vector, problem.probes)
        )

    records = jax.vmap(record)(*snapshots[:3])
    error = jnp.where(_is_sound(query) & ~jnp.isnan(records.error), records.error, np.inf)
    records = records._replace(error=jax.lax.stop_gradient(error))
    return query.result(
        records, settings.ansatz, settings.tol, converged=None, _vectors=snapshots.vector
    )


def _is_sound(query: Query) -> Array:
    """The checks of the input that could not be made without its values."""
    model, times = query.model, query.times
    sound = jnp.all(jnp.diff(times) >= 0)
    samples = jnp.linspace(times[0], times[-1], 65)

    def sampled(drive: Any) -> Array:
        return jnp.ones(len(samples)) if drive is None else jax.vmap(drive)(samples)

    for jump in model.jumps:
        rates = jump.rate * sampled(jump.drive).real
        sound &= rates.min() >= -1e-6 * jnp.abs(rates).max()
    column: dict[str, int] = {}
    places = [
        [column.setdefault(word, len(column)) for word in t.operator.words]
        for t in model.hamiltonian_terms
    ]
    coeffs = jnp.zeros((len(samples), len(column)), complex)
    for term, place in zip(model.hamiltonian_terms, places, strict=True):
        coeffs = coeffs.at[:, np.array(place, int)].add(
            sampled(term.drive)[:, None] * term.operator.coeffs
        )
    return sound & (jnp.linalg.norm(coeffs.imag) <= 1e-5 * jnp.linalg.norm(coeffs))
