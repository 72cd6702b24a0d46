"""A model's coefficients and rates as one real vector, by which the solver is differentiated."""

import functools
from collections.abc import Sequence

import numpy as np

from pennylane_lindblad.channels.model.terms import Local


class ModelNumbers:
    """The vector has the tables of all terms, and then the rates of the jumps.

    Each is complex, and takes two entries. Those that are traced are NaN.

    Attributes:
        vector: The numbers.
        table_places: For each term, where the real part of each entry of its table is.
        rate_places: For each jump, by its place among the terms, where its rate is.
    """

    def __init__(self, parts: Sequence[Local]) -> None:
        self.parts = parts
        jumps = [k for k, part in enumerate(parts) if part.is_jump]
        tables = [part.table.ravel() for part in parts]
        numbers = np.concatenate([*tables, [parts[k].factor for k in jumps]], dtype=complex)
        self.vector = np.where(np.isnan(numbers), complex(np.nan, np.nan), numbers).view(float)
        stops = np.cumsum([0, *map(len, tables)])
        *places, rates = np.split(2 * np.arange(len(numbers)), stops[1:])
        self.table_places = [
            row.reshape(p.table.shape) for row, p in zip(places, parts, strict=True)
        ]
        self.rate_places = dict(zip(jumps, rates.tolist(), strict=True))

    def parts_with(self, vector: np.ndarray) -> list[Local]:
        """The model's terms with other numbers."""
        parts = []
        for k, (part, places) in enumerate(zip(self.parts, self.table_places, strict=True)):
            factor = vector[self.rate_places[k]] if part.is_jump else 1.0
            parts.append(
                part._replace(table=vector[places] + 1j * vector[places + 1], factor=factor)
            )
        return parts

    def units(self, vector: np.ndarray, rate: float) -> np.ndarray:
        """For each number, a change that would change 𝓛 by about this rate."""
        units = np.full(len(vector), rate / 4)
        for k, place in self.rate_places.items():
            places = self.table_places[k]
            units[places] = units[places + 1] = np.sqrt(rate / 4 / (abs(vector[place]) or rate))
        return units

    @functools.cached_property
    def _hamiltonian_places(self) -> np.ndarray:
        """Among the complex numbers, that of each function and each word of H, or −1 for none."""
        num_functions = 1 + max((part.columns.max() for part in self.parts), default=0)
        blocks = [np.zeros((num_functions, 0), int)]
        for part, places in zip(self.parts, self.table_places, strict=True):
            if not part.is_jump:
                blocks.append(np.full((num_functions, len(part.codes)), -1))
                blocks[-1][part.columns] = places // 2
        return np.hstack(blocks)

    def is_sound(self, vector: np.ndarray, functions: np.ndarray) -> bool:
        """Whether H is Hermitian and no rate is negative, for each row of the functions' values."""
        table = np.append(vector.view(complex), 0)[self._hamiltonian_places]
        values = functions[:, : len(table)]
        sizes = (np.abs(values) @ np.abs(table)).max(axis=0)
        is_hermitian = np.all(np.abs((values @ table).imag) <= 1e-5 * sizes)

        columns = [self.parts[k].rate for k in self.rate_places]
        factors = vector.view(complex)[len(vector) // 2 - len(columns) :]
        rates = factors * functions[:, np.array(columns, int)]
        flaws = np.maximum(np.abs(rates.imag), -rates.real)
        return bool(is_hermitian and np.all(flaws <= 1e-5 * np.abs(rates).max(axis=0)))
