"""The local terms of a model whose numbers are traced, or are varied for a derivative.

The model is split once, with NaN in place of each traced number. That fixes the words and the sites
of its terms, whatever values come. Their numbers form one vector, which has all tables but those of
known jumps, and then the factor of each jump.
"""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from pennylane_lindblad.circuits.steps.splitting import Splitting
from pennylane_lindblad.io.digest import digest
from pennylane_lindblad.model.algebra.liouvillian import Term
from pennylane_lindblad.model.lindbladian import Lindbladian
from pennylane_lindblad.model.local.terms import LocalTerm, Terms, hamiltonian_parts, jump_parts
from pennylane_lindblad.model.local.timeline import Timeline, column_finder
from pennylane_lindblad.utils.arrays import Array, namespace, sum_by


def _has_variable_table(part: LocalTerm) -> bool:
    return not part.is_jump or part.has_traced_shape


class VariableTerms:
    """Terms that can take any numbers. Two are equal if a compiled program for one serves both.

    Args:
        model: With NaN for each traced number. Its functions of time are never called.

    Attributes:
        blank: Its terms, which hold those NaN.
        numbers: The vector of their numbers.
    """

    def __init__(self, model: Lindbladian) -> None:
        self._model = model
        parts = hamiltonian_parts(model)
        # For each jump of the model that acts, its factor at a rate of 1.
        self._unit_factors: dict[int, float] = {}
        for number, jump in jump_parts(model).items():
            has_traced_shape = bool(np.isnan(jump.table).any())
            # Known jumps that differ by a factor get the same table.
            peak = 1.0 if has_traced_shape else np.abs(jump.table).max()
            table = jump.table if has_traced_shape else (jump.table / peak).round(14)
            factor = jump.factor * peak**2
            parts.append(
                jump._replace(table=table, factor=factor, has_traced_shape=has_traced_shape)
            )
            self._unit_factors[number] = peak**2
        self.blank = Terms(Timeline(model, (-np.inf, np.inf)), model.num_spins, parts)
        tables = [part.table.ravel() for part in parts if _has_variable_table(part)]
        factors = [part.factor for part in parts if part.is_jump]
        self.numbers = np.concatenate([*tables, factors], dtype=complex)

    @functools.cached_property
    def splitting(self) -> Splitting:
        """The groups of the `blank` terms."""
        return Splitting(self.blank)

    @functools.cached_property
    def _digest(self) -> str:
        groups = self.splitting_of_places.order
        return digest((self.blank.num_spins, self.blank.timeline.num_columns, groups))

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, VariableTerms) and self._digest == other._digest

    @property
    def is_constant(self) -> bool:
        """Whether the model has no function of time."""
        return not self._model.is_time_dependent

    def terms_with(
        self, numbers: Array, timeline: Timeline | None = None, keep_known: bool = False
    ) -> Terms:
        """The terms with this vector of numbers. With `keep_known`, it replaces only the NaN."""
        parts = []
        table_start = 0
        factor_place = len(numbers) - len(self._unit_factors)
        for part in self.blank.parts:
            if _has_variable_table(part):
                table = slice(table_start, table_start + part.table.size)
                table_start = table.stop
                if not keep_known or np.isnan(part.table).any():
                    part = part._replace(table=numbers[table].reshape(part.table.shape))
            if part.is_jump:
                if not keep_known or np.isnan(part.factor):
                    part = part._replace(factor=numbers[factor_place].real)
                factor_place += 1
            parts.append(part)
        timeline = timeline or self.blank.timeline
        return dataclasses.replace(self.blank, timeline=timeline, parts=parts)

    def splitting_with(
        self, numbers: Array, timeline: Timeline | None = None, keep_known: bool = False
    ) -> Splitting:
        """`terms_with`, in the groups of `splitting`."""
        return self.splitting.with_terms(self.terms_with(numbers, timeline, keep_known))

    @functools.cached_property
    def places(self) -> list[LocalTerm]:
        """The terms, with each number replaced by its place in the vector."""
        return self.terms_with(np.arange(len(self.numbers))).parts

    @functools.cached_property
    def splitting_of_places(self) -> Splitting:
        """The `places`, in the groups of `splitting`."""
        return self.splitting_with(np.arange(len(self.numbers)))

    def numbers_of(self, model: Lindbladian) -> Array:
        """The vector, for the same model with a value or a tracer in place of each NaN."""
        is_missing = np.isnan(self.numbers)
        if not is_missing.any():
            return self.numbers
        summands = [term.operator.coeffs for term in model.hamiltonian_terms]
        hamiltonian = [part for part in self.places if not part.is_jump]
        places = self._places_of(self._model.hamiltonian_terms, hamiltonian)
        jumps = [part for part in self.places if part.is_jump]
        for part, number in zip(jumps, self._unit_factors, strict=True):
            if part.has_traced_shape:
                summands += [term.operator.coeffs for term in model.jumps[number].terms]
                places += self._places_of(self._model.jumps[number].terms, [part])
        rates = [model.jumps[number].rate for number in self._unit_factors]
        if rates:
            summands.append(
                np.array([*self._unit_factors.values()]) * namespace(*rates).stack(rates)
            )
        places += [part.factor for part in jumps]
        xp = namespace(*summands)
        sums = sum_by(xp.concatenate(summands) + 0j, np.array(places), len(is_missing) + 1)
        return xp.where(is_missing, sums[:-1], np.nan_to_num(self.numbers))

    def _places_of(self, terms: Sequence[Term], parts: Sequence[LocalTerm]) -> list[int]:
        """The place of each coefficient of some terms. One that no part holds is past the end."""
        place_of = {}
        for part in parts:
            words = np.zeros((len(part.codes), self._model.num_spins), np.uint8)
            words[:, part.sites] = part.codes
            for (row, word), place in np.ndenumerate(part.table):
                place_of[part.columns[row], words[word].tobytes()] = place
        column_of = column_finder(self._model)
        keys = [(column_of(drive), word.tobytes()) for op, drive in terms for word in op.codes]
        return [place_of.get(key, len(self.numbers)) for key in keys]
