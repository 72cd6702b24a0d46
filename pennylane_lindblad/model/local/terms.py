"""A model as terms on few spins, and what each of them does in an interval of time.

The form is the same whether the model's numbers are plain or traced.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import networkx as nx
import numpy as np

from pennylane_lindblad.model.algebra import pauli
from pennylane_lindblad.model.algebra.liouvillian import Drive, Term
from pennylane_lindblad.model.lindbladian import Lindbladian
from pennylane_lindblad.model.local.timeline import (
    Timeline,
    column_finder,
    gauss_nodes,
    integrate,
    subdivided,
)
from pennylane_lindblad.utils.arrays import TINY, Array, is_traced, needs_concrete_numbers, sum_by
from pennylane_lindblad.utils.graphs import walk_from_an_end

Sites = tuple[int, ...]


class LocalTerm(NamedTuple):
    """The words of H that act on exactly these sites, or one jump.

    Attributes:
        sites: Ascending.
        codes: The words on those sites, of shape (words, sites).
        columns: The functions of time that it has, as columns of the timeline.
        table: The operator is Σ f_k(t) table[k, w] P_w. The shape is (columns, words).
        rate: For a jump, the column of its rate. None in H.
        factor: A jump's rate is this times that column. In a plain model it is 1, and the table
            holds the root of the rate.
        has_traced_shape: Whether a jump's table is traced. If not, its axes are known.
    """

    sites: Sites
    codes: np.ndarray
    columns: np.ndarray
    table: Array
    rate: int | None = None
    factor: Array = 1.0
    has_traced_shape: bool = False

    @property
    def is_jump(self) -> bool:
        return self.rate is not None

    @property
    def is_constant(self) -> bool:
        """Whether it has no function of time."""
        return not (self.columns.any() or self.rate)

    @property
    def has_known_shape(self) -> bool:
        """Whether a jump is one known operator, times a number or a function of time."""
        return len(self.columns) == 1 and not self.has_traced_shape

    def moved(self, places: Mapping[int, int]) -> "LocalTerm":
        sites = [places[site] for site in self.sites]
        return self._replace(sites=tuple(sorted(sites)), codes=self.codes[:, np.argsort(sites)])

    def hamiltonian(self, timeline: Timeline, start: float, end: float) -> np.ndarray:
        """The coefficients of ∫ H dt."""
        weights, values = timeline.quadrature(start, end)
        return (weights @ values[:, self.columns] @ self.table).real

    def jumps(self, timeline: Timeline, start: float, end: float) -> np.ndarray:
        """Rows of coefficients of constant jumps, whose dissipators add up to ∫ 𝒟 dt.

        The first is the strongest. The others are of third order in the interval.
        """
        weights, values = timeline.quadrature(start, end)
        functions = values[:, self.columns]
        rates = self.factor * values[:, self.rate].real
        # For L = Σ f_k(t) B_k, the integral has the Kossakowski matrix ∫ γ f_k f_l* dt in the B_k.
        gram = functions.T * (weights * rates) @ functions.conj()
        if len(gram) == 1:
            return np.sqrt(max(gram[0, 0].real, 0)) * self.table
        # In an orthonormal basis of the B_k, its eigenvectors are the jumps.
        basis, rows = np.linalg.qr(self.table.T)
        rates, vectors = np.linalg.eigh(rows @ gram @ rows.conj().T)
        return (basis @ vectors * np.sqrt(np.maximum(rates, 0))).T[::-1]

    def strength(self, timeline: Timeline, start: float, end: float) -> float:
        """The integral of the rate at which it changes a state, roughly."""
        weights, values = timeline.quadrature(start, end)
        return float(weights @ self.speeds(values))

    def speeds(self, values: np.ndarray) -> np.ndarray:
        """That rate at each time, from rows of the functions' values."""
        norms = np.abs(values[:, self.columns]) @ np.linalg.norm(self.table, axis=1)
        if not self.is_jump:
            return 2 * norms
        return 2 * norms**2 * np.abs(self.factor * values[:, self.rate].real)

    def dense(self, coeffs: Array) -> Array:
        """The coefficients of all words on its sites."""
        return sum_by(coeffs, pauli.to_index(self.codes), 4 ** len(self.sites))


def _table(
    terms: Sequence[Term], column_of: Callable[[Drive | None], int]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct words and columns of some terms, and the coefficient for each pair of them."""
    codes = np.concatenate([term.operator.codes for term in terms])
    coeffs = np.concatenate([term.operator.coeffs for term in terms])
    term_columns = [column_of(term.drive) for term in terms for _ in term.operator.words]
    distinct, word_index = pauli.unique_rows(codes)
    columns, column_index = np.unique(np.array(term_columns, int), return_inverse=True)
    table = np.zeros((len(columns), len(distinct)), dtype=complex)
    np.add.at(table, (column_index, word_index), coeffs)
    used = table.any(axis=0)
    return codes[distinct[used]], columns, table[:, used]


def split_by_sites(codes: np.ndarray, columns: np.ndarray, table: np.ndarray) -> list[LocalTerm]:
    """The parts of a Hamiltonian, by the sites that their words act on."""
    rows: dict[Sites, list[int]] = {}
    for row, word in enumerate(codes):
        rows.setdefault(tuple(np.flatnonzero(word).tolist()), []).append(row)
    parts = []
    for sites, words in sorted(rows.items()):
        used = table[:, words].any(axis=1)
        if sites:
            on_sites = codes[np.ix_(words, sites)]
            parts.append(LocalTerm(sites, on_sites, columns[used], table[used][:, words]))
    return parts


def hamiltonian_parts(model: Lindbladian) -> list[LocalTerm]:
    """The terms of H. An offset of the energy is left out."""
    terms = [term for term in model.hamiltonian_terms if term.operator.words]
    return split_by_sites(*_table(terms, column_finder(model))) if terms else []


def jump_parts(model: Lindbladian) -> dict[int, LocalTerm]:
    """By its number, each jump that is not zero or a multiple of the identity."""
    column_of = column_finder(model)
    parts = {}
    for number, jump in enumerate(model.jumps):
        terms = [term for term in jump.terms if term.operator.words]
        if not (terms and jump.rate):
            continue
        codes, columns, table = _table(terms, column_of)
        sites = tuple(np.flatnonzero(codes.any(axis=0)).tolist())
        if sites:
            rate = column_of(jump.drive)
            parts[number] = LocalTerm(
                sites, codes[:, sites], columns, table, rate, float(jump.rate)
            )
    return parts


@dataclasses.dataclass(frozen=True, eq=False)
class Terms:
    """The `parts` of the timeline's model, or of a piece of it. `line` may order its spins."""

    timeline: Timeline
    num_spins: int
    parts: list[LocalTerm]
    line: Sites | None = None

    @classmethod
    def of(cls, timeline: Timeline) -> "Terms":
        """The whole of a plain model."""
        parts = hamiltonian_parts(timeline.model)
        for jump in jump_parts(timeline.model).values():
            parts.append(jump._replace(table=jump.table * np.sqrt(jump.factor), factor=1.0))
        return cls(timeline, timeline.model.num_spins, parts)

    @functools.cached_property
    def graph(self) -> nx.Graph:
        """The spins, joined where a term joins them. A wider term gives a path through them."""
        graph = nx.empty_graph(self.num_spins)
        for part in self.parts:
            nx.add_path(graph, part.sites)
        return graph

    @functools.cached_property
    def order(self) -> list[int]:
        """The spins in their `line`, or else in a walk that follows a chain from its end."""
        return walk_from_an_end(self.graph) if self.line is None else list(self.line)

    def rotation_angle(self, start: float, end: float) -> float:
        """The angle by which the fastest spin is turned in the interval, by all its terms."""
        angles = np.zeros(self.num_spins)
        for part in self.parts:
            sites = list(part.sites)
            angles[sites] = np.hypot(angles[sites], part.strength(self.timeline, start, end))
        return float(angles.max())

    def drive_strengths(self, start: float, end: float) -> np.ndarray:
        """For each function of time, the greatest rate at which its value 1 changes a spin."""
        weights, values = self.timeline.quadrature(start, end)
        areas = weights @ np.abs(values)
        angles = np.zeros(len(areas))
        for part in self.parts:
            if part.is_jump:
                columns = np.append(part.columns, part.rate or 0)
                part_angles = part.strength(self.timeline, start, end)
            else:
                columns = part.columns
                part_angles = 2 * np.linalg.norm(part.table, axis=1) * areas[columns]
            angles[columns] = np.maximum(angles[columns], part_angles)
        angles[0] = 0  # Function 0 is the constant 1.
        return angles / np.maximum(areas, TINY)

    def slope_angles(self, edges: np.ndarray) -> np.ndarray:
        """For each stretch between the edges, the angle by which the timeline's `slopes` turn."""
        timeline = self.timeline
        if timeline.slopes is None:
            return np.zeros(len(edges) - 1)
        cuts = np.union1d(edges, timeline.edges(edges[0], edges[-1]))
        sizes = integrate(np.abs(timeline.slopes(gauss_nodes(cuts))), cuts, edges)
        return sizes @ self.drive_strengths(edges[0], edges[-1])

    def steps_within(self, edges: np.ndarray, angle: float) -> np.ndarray:
        """The edges, with equal steps between them that each turn a spin by about this angle."""
        angles = [self.rotation_angle(*span) for span in itertools.pairwise(edges)]
        return subdivided(edges, [math.ceil(turned / angle) or 1 for turned in angles])


def refuse_tracers(caller: str, *values: Any) -> None:
    """Refuse values that JAX traces, in the name of a public function."""
    if is_traced(*values):
        raise needs_concrete_numbers(caller)


def model_times(model: Lindbladian, times: np.ndarray) -> np.ndarray:
    """The times, counted from the first if the model allows, so that steps are not rounded."""
    return times if model.is_time_dependent else times - times[0]


def read_terms(model: Lindbladian, times: np.ndarray, tol: float, caller: str) -> Terms:
    """Scan a user's model over a run, and split it."""
    refuse_tracers(caller, model)
    try:
        return Terms.of(Timeline.scan(model, times, tol))
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise needs_concrete_numbers(caller) from error
