"""Strang's splitting of a model whose numbers are traced.

The model is taken apart into a structure, which is known, and two arrays, which need not be. Each
*column* of a term is a known operator, times one of the `scalars`, times a function of time. The
`integrals` are those of the products of these functions over each half step.
"""

import collections
import dataclasses
import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pennylane_lindblad.channels.circuits.blocks import Block
from pennylane_lindblad.channels.model import factors, traced_factors
from pennylane_lindblad.channels.model.splitting import Slot, Splitting, strang_slots
from pennylane_lindblad.channels.model.terms import Local, Terms
from pennylane_lindblad.output.digest import digest
from pennylane_lindblad.system.algebra import pauli
from pennylane_lindblad.system.algebra.liouvillian import Drive, Jump, Term, identity_of
from pennylane_lindblad.system.lindbladian import Lindbladian
from pennylane_lindblad.utils.arrays import Array, is_traced, namespace
from pennylane_lindblad.utils.interfaces import Constants


@dataclasses.dataclass(frozen=True, eq=False)
class Structure:
    """What is known of a model. Two are equal if a compiled program for one serves the other.

    Attributes:
        num_spins: The model's.
        parts: Its terms, whose `columns` and `rate` are columns in the sense above.
        functions: For each column, the number of its function. Function 0 is the constant 1.
    """

    num_spins: int
    parts: list[Local]
    functions: np.ndarray

    @functools.cached_property
    def _digest(self) -> str:
        return digest(self)

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Structure) and self._digest == other._digest

    @property
    def terms(self) -> Terms:
        """The parts without a timeline, which is enough to group them."""
        no_timeline: Any = None
        return Terms(no_timeline, self.num_spins, self.parts)

    def products_of(self, part: Local) -> list[tuple[int, ...]]:
        """The (k, l, m) of the integrals ∫ f_k f_l* f_m dt that a term needs."""
        own = self.functions[part.columns].tolist()
        if part.rate is None:
            return [(k, 0, 0) for k in own]
        return list(itertools.product(own, own, [int(self.functions[part.rate])]))

    @functools.cached_property
    def products(self) -> dict[tuple[int, ...], int]:
        """For each (k, l, m), its column of the `integrals`."""
        needed = itertools.chain([(0, 0, 0)], *map(self.products_of, self.parts))
        return {product: k for k, product in enumerate(dict.fromkeys(needed))}


class TracedTerms:
    """Takes a model apart.

    Attributes:
        structure: What is known of it.
        drives: Its distinct functions of time, from function 1 on.
        scalars: One for each column.
        known: The same, with NaN for those that are traced.
    """

    def __init__(self, model: Lindbladian) -> None:
        distinct = {identity_of(drive): drive for drive in model.drives}
        self.drives = list(distinct.values())
        self._numbers = {key: k for k, key in enumerate(distinct, 1)}
        # Column 0 would mean a constant, whose blocks a `Splitting` keeps. So it is not used.
        self._functions = [0]
        self._chunks: list[Array] = [np.zeros(1)]
        parts = self._hamiltonian(model.hamiltonian_terms)
        parts += [part for jump in model.jumps for part in self._jump(jump)]
        self.structure = Structure(model.num_spins, parts, np.array(self._functions))
        self.scalars = namespace(*self._chunks).concatenate(self._chunks) + 0j
        self.known = np.concatenate(
            [np.full(len(own), np.nan) if is_traced(own) else own for own in self._chunks]
        )

    def _new_columns(self, scalars: Array, drive: Drive | None) -> range:
        first = len(self._functions)
        self._chunks.append(scalars)
        self._functions += [self._numbers[identity_of(drive)] if drive else 0] * len(scalars)
        return range(first, len(self._functions))

    def _hamiltonian(self, terms: Sequence[Term]) -> list[Local]:
        on_sites = collections.defaultdict(list)
        for operator, drive in terms:
            columns = self._new_columns(operator.coeffs, drive)
            for column, word in zip(columns, operator.codes, strict=True):
                on_sites[tuple(np.flatnonzero(word).tolist())].append((column, word[word > 0]))
        on_sites.pop((), None)
        parts = []
        for sites, entries in sorted(on_sites.items()):
            own_columns, codes = map(np.array, zip(*entries, strict=True))
            distinct, word_of = pauli.unique_rows(codes)
            parts.append(Local(sites, codes[distinct], own_columns, np.eye(len(distinct))[word_of]))
        return parts

    def _jump(self, jump: Jump) -> list[Local]:
        terms = [term for term in jump.terms if term.operator.words]
        if not terms or not (is_traced(jump.rate) or jump.rate):
            return []
        codes = np.concatenate([term.operator.codes for term in terms])
        distinct, word_of = pauli.unique_rows(codes)
        words = iter(np.eye(len(distinct))[word_of])
        columns: list[int] = []
        rows: list[np.ndarray] = []
        for operator, drive in terms:
            own = list(itertools.islice(words, len(operator.words)))
            if is_traced(operator):
                columns += self._new_columns(operator.coeffs, drive)
                rows += own
                continue
            # Jumps that differ by a factor get the same row, and so share a compiled program.
            peak = np.abs(operator.coeffs).max()
            columns += self._new_columns(np.array([peak]), drive)
            rows.append((operator.coeffs / (peak or 1)).round(14) @ own)
        (rate,) = self._new_columns(namespace(jump.rate).reshape(jump.rate, (1,)), jump.drive)
        sites = tuple(np.flatnonzero(codes.any(axis=0)).tolist())
        table = np.array(rows, complex)
        part = Local(sites, codes[distinct][:, sites], np.array(columns), table, rate)
        return [part] if sites and table.any() else []


class TracedSplitting(Splitting):
    """A `Splitting` whose times count half steps, which are the rows of `integrals`.

    A term whose `known` scalars and whose integrals are plain numbers gets plain angles.
    """

    def __init__(
        self, structure: Structure, scalars: Array, integrals: Array, known: Array = None
    ) -> None:
        super().__init__(structure.terms)
        self._structure = structure
        self._scalars = scalars
        self._known = known
        self._integrals = integrals
        self._side = 1
        self._ready: dict[int, list[Block]] = {}

    def first_half_step(self) -> list[Block]:
        """What comes before the first step: the outermost group, for half of it."""
        *before, _ = strang_slots(len(self.order), np.array([0, 2]))
        return [block for slots in before for slot in slots for block in self._slot_blocks(slot)]

    def step(self, number: int) -> list[Block]:
        """A step, with the outermost group reaching half way into the next."""
        self._side = (-1) ** (number + 1)
        slots = list(strang_slots(len(self.order), 2 * (number + np.arange(3))))[-2]
        return [block for slot in slots for block in self._slot_blocks(slot)]

    def _slot_blocks(self, slot: Slot) -> list[Block]:
        """Terms of one kind are computed together, which compiles several times faster."""
        alike = collections.defaultdict(list)
        for part in self.order[slot.group] if self._known is None else ():
            if len(part.sites) <= 2 - part.is_jump:
                kind = digest((part.codes, part.table, self._structure.products_of(part)))
                alike[kind].append(part)
        self._ready = {}
        for parts in alike.values():
            self._ready |= zip(map(id, parts), self._alike_blocks(parts, slot), strict=True)
        return super()._slot_blocks(slot)

    def _alike_blocks(self, parts: list[Local], slot: Slot) -> Iterator[list[Block]]:
        first = parts[0]
        integrals = self._integrals_of(first, slot.start, slot.end)
        found: list[Constants] = []

        def angles_of(scalars: Array) -> list[Array]:
            constants, angles = Constants.of(self._blocks_of(first, scalars, integrals))
            found.append(constants)
            return angles

        columns = np.array([[*part.columns, part.rate or 0] for part in parts])
        angles = list(map(jnp.unstack, jax.vmap(angles_of)(self._scalars[columns])))
        for k, part in enumerate(parts):
            place = dict(zip(first.sites, part.sites, strict=True))
            blocks = found[0].filled([own[k] for own in angles])
            yield [own.moved(place) for own in blocks]

    def _integrals_of(self, part: Local, start: float, end: float) -> Array:
        rows = self._integrals[int(start) : int(end)].sum(axis=0)
        places = [self._structure.products[own] for own in self._structure.products_of(part)]
        return namespace(rows).stack([rows[place] for place in places])

    def _term_blocks(self, part: Local, start: float, end: float, scale: float) -> list[Block]:
        if id(part) in self._ready:
            return self._ready[id(part)]
        columns = np.array([*part.columns, part.rate or 0])
        is_known = self._known is not None and not np.isnan(self._known[columns]).any()
        scalars = (self._known if is_known else self._scalars)[columns]
        return self._blocks_of(part, scalars, self._integrals_of(part, start, end))

    def _blocks_of(self, part: Local, scalars: Array, integrals: Array) -> list[Block]:
        """The last of the `scalars` is the rate."""
        scalars, rate = scalars[:-1], scalars[-1].real
        if not part.is_jump:
            return self._unitary(part, ((scalars * integrals)[:, None] * part.table).sum(0).real)
        gram = rate * scalars[:, None] * scalars.conj() * integrals.reshape(len(scalars), -1)
        if not is_traced(gram):
            return self._jump_blocks(part, part.jumps_of(gram)[0])
        if len(gram) > 1:
            return self._jump_of_any_shape(part, gram)
        weight = traced_factors.above_zero(gram[0, 0].real)
        shape = part.table[0]
        if len(part.sites) == 1:
            return traced_factors.scaled_site_jump(part.dense(shape), weight, part.sites[0])
        row = factors.dilation_row(shape)
        scale = jnp.sqrt(weight) * self._dilation_scale(part, jnp.sqrt(weight) * shape)
        return self._dilation(part, scale * row, row != 0)

    def _jump_of_any_shape(self, jump: Local, gram: Array) -> list[Block]:
        coeffs = traced_factors.strongest_jump(jump.table.T @ gram @ jump.table.conj())
        if len(jump.sites) == 1:
            return traced_factors.site_jump(jump.dense(coeffs), jump.sites[0], self._side)
        coeffs = coeffs * self._dilation_scale(jump, coeffs)
        peak = jax.lax.stop_gradient(coeffs[jnp.abs(coeffs).round(9).argmax()])
        coeffs = coeffs * jnp.exp(-1j * jnp.angle(peak))
        row = jnp.concatenate([coeffs.real, coeffs.imag])
        return self._dilation(jump, row, np.ones(len(row), bool))

    def _unitary(self, part: Local, coeffs: Array) -> list[Block]:
        if len(part.sites) > 2 or not is_traced(coeffs):
            return super()._unitary(part, coeffs)
        if len(part.sites) == 1:
            return traced_factors.field(part.codes[:, 0], coeffs, part.sites[0])
        return traced_factors.bond(part.codes, coeffs, part.sites, self._side)
