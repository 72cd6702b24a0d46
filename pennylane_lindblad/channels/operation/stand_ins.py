"""The plain model for which the steps of a traced one are chosen.

Steps that are exact for a model may still be poor for its derivatives: with a rate of zero, one
step can give the value, but not its change with that rate. So weak traced terms are made stronger,
until each turns a spin by a radian. If the error is within `tol` there, its derivative by that
term's strength is within about `tol` times the duration.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from pennylane_lindblad.system.algebra.liouvillian import Drive, Jump, Term
from pennylane_lindblad.system.lindbladian import Lindbladian
from pennylane_lindblad.system.time_dependence import drives, lifting, moving_edges
from pennylane_lindblad.utils.arrays import Array
from pennylane_lindblad.utils.interfaces import Constants

_TIMES_AT_ONCE = 64


def stand_in(
    constants: Constants, values: Sequence[Array], for_derivatives: bool
) -> tuple[Lindbladian, np.ndarray] | None:
    """The model and both times. None if a time or a function of time has no value.

    Other numbers without a value, which are None among the `values`, count as 1.
    """
    is_missing = _marks(constants, [value is None for value in values])
    if any(jax.tree.leaves((is_missing.start, is_missing.end, is_missing.model.drives))):
        return None
    is_traced = _marks(constants, [True] * len(values)).model
    model, start, end, _ = constants.filled([1.0 if own is None else own for own in values])
    times = np.array([start, end], float)
    pairs = zip(model.drives, is_traced.drives, strict=True)
    traced_drives = {id(drive) for drive, marks in pairs if _any(marks)}

    def quick(drive: Drive, _: str) -> Drive:
        return _compiled(drive) if id(drive) in traced_drives else drive

    hamiltonian, jumps = lifting.map_drives(quick, model.hamiltonian_terms, model.jumps)
    hamiltonian = tuple(map(_with_all_coeffs, hamiltonian))
    jumps = tuple(jump._replace(terms=tuple(map(_with_all_coeffs, jump.terms))) for jump in jumps)
    plain = Lindbladian.tree_unflatten(model.space, (hamiltonian, jumps))
    if not for_derivatives:
        if values and not plain.is_time_dependent:
            plain.check_hermitian(np.ones((1, len(hamiltonian))))
        return plain, times
    terms = zip(hamiltonian, model.hamiltonian_terms, is_traced.hamiltonian_terms, strict=True)
    for term, (_, drive), marks in terms:
        if _any(marks):
            hamiltonian += _missing_strength(term, _shape(drive, marks.drive), times)
    jumps = tuple(
        _strengthened(jump, _shape(given.drive, marks.drive), marks, times) if _any(marks) else jump
        for jump, given, marks in zip(jumps, model.jumps, is_traced.jumps, strict=True)
    )
    return Lindbladian.tree_unflatten(model.space, (hamiltonian, jumps)), times


def _marks(constants: Constants, flags: Sequence[bool]) -> Array:
    """The problem, with these flags for its traced numbers and False for the others."""
    unmarked = Constants(constants.structure, [False] * len(constants.leaves), constants.sources)
    return unmarked.filled(flags)


def _any(marks: Array) -> bool:
    return any(jax.tree.leaves(marks))


def _with_all_coeffs(term: Term) -> Term:
    operator = term.operator
    return Term(operator.with_coeffs(operator.coeffs * np.ones(len(operator.words))), term.drive)


def _compiled(drive: Drive) -> Drive:
    """A lifted function is slow to call, and the scan calls it often. It is compiled just once."""
    at_once = jax.jit(jax.vmap(drive))

    def call(t: Array) -> np.ndarray:
        times = np.asarray(t, float)
        rows = np.resize(times, (-(-times.size // _TIMES_AT_ONCE), _TIMES_AT_ONCE))
        values = np.concatenate([at_once(jnp.asarray(row)) for row in rows])
        return values[: times.size].reshape(times.shape)

    return jax.tree_util.Partial(call)


def _mean_size(drive: Drive | None, times: np.ndarray) -> float:
    if drive is None:
        return 1.0
    samples = drives.sample(drive, np.linspace(times[0], times[1], 1000), "the model")
    return float(np.abs(samples).mean())


def _shape(drive: Drive | None, marks: Array) -> Drive | None:
    """A real function that varies as a drive does, or as its derivative by what is traced."""
    if drive is None:
        return None
    if not _any(marks):
        return jax.tree_util.Partial(lambda t: np.real(drive(t)) + np.imag(drive(t)))
    leaves, structure = jax.tree.flatten(drive)
    flags = jax.tree.leaves(marks)

    def moved(shift: Array, t: Array) -> Array:
        own = zip(leaves, flags, moving_edges.generic_mix(len(leaves)), strict=True)
        shifted = [x + shift * mix if flag else x for x, flag, mix in own]
        value = jax.tree.unflatten(structure, shifted)(t)
        return value.real + value.imag

    return _compiled(lambda t: jax.jacfwd(moved)(0.0, t))


def _missing_strength(term: Term, shape: Drive | None, times: np.ndarray) -> tuple[Term, ...]:
    """A term that brings each word of this one up to a radian, if any falls short."""
    coeffs = term.operator.coeffs
    sizes = np.abs(coeffs) * _mean_size(term.drive, times)
    missing = np.maximum(0.5 / (times[1] - times[0]) - sizes, 0)
    if not missing.any() or not (size := _mean_size(shape, times)):
        return ()
    signs = np.where(coeffs.real < 0, -1, 1)
    return (Term(term.operator.with_coeffs(signs * missing / size), shape),)


def _strengthened(jump: Jump, shape: Drive | None, marks: Jump, times: np.ndarray) -> Jump:
    terms = []
    for (operator, drive), own_marks in zip(jump.terms, marks.terms, strict=True):
        if _any(own_marks.operator):
            # The circuit of a traced operator has gates for all of its words.
            phases = np.exp(1j * np.arange(len(operator.words)))
            operator = operator.with_coeffs(operator.coeffs + 1e-6 * phases)
        is_off = _any(own_marks.drive) and _mean_size(drive, times) == 0
        terms.append(Term(operator, None if is_off else drive))
    square = sum(np.linalg.norm(op.coeffs * _mean_size(drive, times)) ** 2 for op, drive in terms)
    least_rate = 0.5 / (times[1] - times[0]) / (square or np.inf)
    if jump.rate * _mean_size(jump.drive, times) >= least_rate:
        return jump._replace(terms=tuple(terms))
    drive = shape and jax.tree_util.Partial(lambda t: np.abs(shape(t)))
    return Jump(tuple(terms), least_rate / (_mean_size(drive, times) or 1), drive)
