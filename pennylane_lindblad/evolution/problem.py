"""What an evolution evolves, kept apart from its traced numbers and from later changes."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from pennylane_lindblad.circuits.steps.variable_terms import VariableTerms
from pennylane_lindblad.io.digest import digest
from pennylane_lindblad.model.algebra.liouvillian import Drive
from pennylane_lindblad.model.lindbladian import Lindbladian
from pennylane_lindblad.model.local.timeline import column_finder, distinct_drives
from pennylane_lindblad.model.time_dependence import lifting, snapshots
from pennylane_lindblad.model.time_dependence.breakpoints import find_breakpoints
from pennylane_lindblad.model.time_dependence.snapshots import Snapshot
from pennylane_lindblad.model.time_dependence.time_grid import SCAN_LEVELS, scan_grid
from pennylane_lindblad.utils.arrays import Array, concrete_double_precision, is_traced, namespace
from pennylane_lindblad.utils.derivatives import frozen
from pennylane_lindblad.utils.interfaces import (
    Constants,
    is_foreign_parameter,
    is_parameter,
    primal,
)


class EvolutionProblem(NamedTuple):
    """A model between two times. `breakpoints` are those of its traced functions of time."""

    model: Lindbladian
    start: Array
    end: Array
    breakpoints: Array

    @property
    def times(self) -> Array:
        """Those at which the state is wanted. For a curve, `end` has them all."""
        return namespace(self.end).reshape(self.end, (-1,))


@dataclasses.dataclass(frozen=True)
class _Column:
    """Stands in a model for its function f_k, so that the function is stored only once."""

    k: int

    def __call__(self, t: Any) -> Any:
        raise NotImplementedError


def with_drives(model: Lindbladian, drives: Sequence[Drive]) -> Lindbladian:
    """The model with these in place of its `distinct_drives`."""
    column_of = column_finder(model)
    parts = lifting.map_drives(
        lambda drive, _: drives[column_of(drive) - 1], model.hamiltonian_terms, model.jumps
    )
    return Lindbladian.tree_unflatten(model.space, parts)


def _has_parameters(drive: Drive) -> bool:
    return any(map(is_parameter, jax.tree.leaves(drive)))


def _batched_leaves(problem: EvolutionProblem) -> list[Array]:
    coeffs = (op.coeffs for op, _ in problem.model.hamiltonian_terms)
    return [problem.end] if np.ndim(problem.end) else [x for x in coeffs if np.ndim(x) > 1]


@contextlib.contextmanager
def _naming_hidden_tracers() -> Iterator[None]:
    """A function that JAX could not trace may hold a tracer all the same."""
    try:
        yield
    except (jax.errors.UnexpectedTracerError, jax.errors.ConcretizationTypeError) as error:
        raise lifting.untraceable_drive() from error


class StoredProblem:
    """An `EvolutionProblem` as it was when `evolve` was called, without its parameters.

    Attributes:
        is_batched: For each parameter, whether it has a leading axis for a batch.
        batch_size: The length of that axis, or 0.
        is_curve: Whether the batch is one of end times, the first of which is the start.
        is_limit: Whether the end is infinity.
    """

    def __init__(
        self, problem: EvolutionProblem, constants: Constants, values: list[Array]
    ) -> None:
        self.is_curve = np.ndim(problem.end) == 1
        self.is_limit = isinstance(problem.end, float) and problem.end == np.inf
        self.batch_size = len(problem.end) if self.is_curve else problem.model.batch_size or 0
        self._constants = constants
        self.is_batched = [any(x is leaf for leaf in _batched_leaves(problem)) for x in values]
        # These are the shapes for one entry of a batch.
        self.shapes = [
            tuple(np.shape(x))[is_batched:]
            for x, is_batched in zip(values, self.is_batched, strict=True)
        ]

    def __getstate__(self) -> dict[str, Any]:
        """What was worked out is left behind."""
        return {key: value for key, value in vars(self).items() if not hasattr(StoredProblem, key)}

    @classmethod
    def of(
        cls, model: Lindbladian, start: Array, end: Array
    ) -> tuple["StoredProblem", list[Array]]:
        """The stored problem, and its parameters: the numbers that are traced or have a batch."""
        first, last = primal(start), primal(end)
        times = None if first is None or last is None else np.array([first, np.max(last)], float)
        breakpoints = np.zeros(0)
        if not any(map(is_foreign_parameter, jax.tree.leaves(model))):
            given = distinct_drives(model)
            model = with_drives(model, [lifting.lifted_if_traced(drive, "") for drive in given])
            if given and is_traced(model, start, end):
                span = (start, namespace(end).max(end)) if times is None else times
                breakpoints = frozen(find_breakpoints(given, *span))

        drives = distinct_drives(model)
        copies, contents = snapshots.copied([None if _has_parameters(d) else d for d in drives])
        model = with_drives(model, [copy or d for copy, d in zip(copies, drives, strict=True)])
        with concrete_double_precision(), _naming_hidden_tracers():
            if times is not None and model.has_joint_drives:
                model = _covering(model, times)
            functions = [
                drive if _has_parameters(drive) else Snapshot.of(drive, digest(contents), times)
                for drive in distinct_drives(model)
            ]
        columns = [jax.tree_util.Partial(_Column(k)) for k in range(1, len(functions) + 1)]
        tree = EvolutionProblem(with_drives(model, columns), start, end, breakpoints), functions
        tree = jax.tree.map(lambda leaf: leaf if is_parameter(leaf) else _plain_copy(leaf), tree)
        batched = _batched_leaves(tree[0])
        constants, values = Constants.of(
            tree, lambda x: is_parameter(x) or any(x is y for y in batched)
        )
        return cls(tree[0], constants, values), values

    @functools.cached_property
    def terms(self) -> VariableTerms:
        """The model's terms, for any values of the parameters."""
        return VariableTerms(self.blank_model())

    def key(self) -> tuple[Any, str]:
        """Equal for problems that differ at most in the values of their parameters."""
        return self._constants.structure, digest((self._constants.leaves, self._constants.sources))

    def filled(self, values: Sequence[Array]) -> EvolutionProblem:
        """The problem with these values of its parameters."""
        problem, functions = self._constants.filled(values)
        drives = [f.drive if isinstance(f, Snapshot) else f for f in functions]
        return problem._replace(model=with_drives(problem.model, drives))

    def filled_with(self, values: Sequence[Array | None], missing: float) -> EvolutionProblem:
        """As `filled`, where each value that is None becomes an array of this number."""
        pairs = zip(values, self.shapes, strict=True)
        return self.filled([np.full(shape, missing) if x is None else x for x, shape in pairs])

    def blank_model(self) -> Lindbladian:
        """The model with NaN for each parameter, and with functions that cannot be called."""
        problem, _ = self._constants.filled([np.full(shape, np.nan) for shape in self.shapes])
        return problem.model

    def _places(self, part: Any) -> list[int]:
        return sorted({leaf for leaf in jax.tree.leaves(part) if isinstance(leaf, _Place)})

    def places(self) -> tuple[list[int], list[int], list[int]]:
        """Which parameters are in the functions of time, in the start, and in the end."""
        problem, functions = self._constants.filled(list(map(_Place, range(len(self.shapes)))))
        return self._places(functions), self._places(problem.start), self._places(problem.end)

    def check_functions(self) -> None:
        """Refuse a function of time that no longer gives the values that it gave at first."""
        for leaf in self._constants.leaves:
            if isinstance(leaf, Snapshot):
                with concrete_double_precision():
                    leaf.check()


class _Place(int):
    """The place of a parameter, which no other leaf can be mistaken for."""


def _plain_copy(leaf: Any) -> Any:
    return leaf.copy() if type(leaf) is np.ndarray else primal(leaf)


def _covering(model: Lindbladian, times: np.ndarray) -> Lindbladian:
    """The model with terms for all that its functions return at the points of the run's scan."""
    plain = [drive for drive in model.drives if not _has_parameters(drive)]
    breakpoints = find_breakpoints(plain, *times) - times[0]
    elapsed = scan_grid(times - times[0], breakpoints, SCAN_LEVELS)
    return model.covering(np.minimum(times[0] + elapsed, times[1]))
