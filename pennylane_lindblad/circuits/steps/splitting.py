"""Products of a model's terms: Trotter's, and the layers that a fit starts from."""

import collections
import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pennylane_lindblad.circuits.blocks import ANCILLA, RESET, Block, Repeated
from pennylane_lindblad.circuits.steps import factors, shared_cliffords
from pennylane_lindblad.circuits.tensors import dissipator
from pennylane_lindblad.model.algebra import pauli
from pennylane_lindblad.model.local.terms import LocalTerm, Terms, split_by_sites
from pennylane_lindblad.utils.arrays import ROUNDING, Array

Group = list[LocalTerm]
"""Terms that commute."""


class Substep(NamedTuple):
    """A group's number in the order of a step, its interval of time, and a factor on its terms."""

    group: int
    start: float
    end: float
    scale: float = 1.0

    @property
    def duration(self) -> str:
        """The scaled length of the interval, without the digits that rounding changes."""
        return f"{self.scale * (self.end - self.start):.10e}"


def strang_substeps(num_groups: int, grid: np.ndarray) -> Iterator[list[Substep]]:
    """The substeps of Strang's splitting, step by step.

    Where a group's two halves meet they are joined, so the outermost and the innermost group act
    once in each step. The outermost group's first half comes before all steps.
    """
    times = grid.tolist()
    if num_groups < 2:
        yield from ([Substep(0, *step)] * num_groups for step in itertools.pairwise(times))
        return
    middles = [(now + then) / 2 for now, then in itertools.pairwise(times)]
    between = range(1, num_groups - 1)
    yield [Substep(0, times[0], middles[0])]
    next_middles = [*middles[1:], times[-1]]
    for now, middle, then, following in zip(times, middles, times[1:], next_middles, strict=False):
        yield [
            *(Substep(group, now, middle) for group in between),
            Substep(num_groups - 1, now, then),
            *(Substep(group, middle, then) for group in reversed(between)),
            Substep(0, middle, following),
        ]


def _commute(first: LocalTerm, second: LocalTerm) -> bool:
    """Whether two terms that share a spin are known to commute."""
    if first.is_jump:
        if not all(part.has_known_shape and len(part.sites) == 1 for part in (first, second)):
            return False
        a, b = (dissipator(part.dense(part.table[0])) for part in (first, second))
        return bool(np.abs(a @ b - b @ a).max() <= ROUNDING * np.abs(a).max() * np.abs(b).max())
    shared = set(first.sites) & set(second.sites)
    a, b = (part.codes[:, list(map(part.sites.index, shared))] for part in (first, second))
    return not np.any(pauli.product_phase(a[:, None], b[None]).imag)


class _GrowingGroup:
    """Terms that commute, each in the first layer where its spins are free."""

    def __init__(self) -> None:
        self._layered: list[tuple[int, LocalTerm]] = []
        self._on_site: dict[int, list[tuple[int, LocalTerm]]] = collections.defaultdict(list)

    def take(self, part: LocalTerm) -> bool:
        """Add the term, if it commutes with all others."""
        met = [member for site in part.sites for member in self._on_site[site]]
        if not all(_commute(part, other) for _, other in met):
            return False
        taken = {layer for layer, _ in met}
        layer = next(k for k in itertools.count() if k not in taken)
        self._layered.append((layer, part))
        for site in part.sites:
            self._on_site[site].append((layer, part))
        return True

    def parts(self) -> Group:
        """Layer by layer, which gives a shallow circuit."""
        return [part for _, part in sorted(self._layered, key=lambda member: member[0])]


def _grouped(parts: Sequence[LocalTerm]) -> list[Group]:
    """Each term joins the first group that it commutes with."""
    groups: list[_GrowingGroup] = []
    for part in parts:
        for group in groups:
            if group.take(part):
                break
        else:
            groups.append(_GrowingGroup())
            groups[-1].take(part)
    return [group.parts() for group in groups]


def single_words(part: LocalTerm) -> Iterator[LocalTerm]:
    """A part of H as terms that each have an exact circuit: a field, a bond or one word."""
    if len(part.sites) < 3:
        yield part
    else:
        for k in range(len(part.codes)):
            yield part._replace(codes=part.codes[k : k + 1], table=part.table[:, k : k + 1])


def dilation_factors(jump: LocalTerm, used: np.ndarray) -> list[tuple[LocalTerm, float]]:
    """The terms whose product stands for exp(−i (L ⊗ |1⟩⟨0| + h.c.)), and the share of each.

    This is the jump's Stinespring dilation. L holds the root of the step δ, so a plain product of
    its words would err by order δ, as much as the jump itself. A mirrored product errs by δ^(3/2)
    in the unitary, and by δ² in the channel.

    Args:
        jump: Its words are those of L.
        used: Which entries of L's `dilation_row` are not known to be zero.

    Returns:
        In place of a coefficient, each table holds the word's place in that row.
    """
    # L ⊗ |1⟩⟨0| + h.c. = Σ (Re c_P) P ⊗ X + (Im c_P) P ⊗ Y.
    codes = np.vstack([np.insert(jump.codes, len(jump.sites), k, axis=1) for k in (1, 2)])
    sites = (*jump.sites, ANCILLA)
    words: list[LocalTerm] = []
    # The places are counted from 1 here, since a coefficient of zero would be dropped.
    for part in split_by_sites(codes[used], np.zeros(1, int), 1 + np.argwhere(used).T):
        part_sites = tuple(sites[k] for k in part.sites)
        words += single_words(part._replace(sites=part_sites, table=part.table - 1))

    *outer, innermost = _grouped(words) or [[]]
    halves = [(word, 0.5) for group in outer for word in group]
    wholes = [(word, 1.0) for word in innermost]
    return [*halves, *wholes, *reversed(halves)]


def _is_three_spin_word(part: LocalTerm) -> bool:
    return len(part.sites) == 3 and not part.is_jump


def rough_cnots(part: LocalTerm) -> int:
    """About the CNOTs that one use of a term takes."""
    if part.is_jump:
        return 2 if len(part.sites) == 1 else 4 * int(np.count_nonzero(part.codes))
    if len(part.sites) == 2:
        axes = min(len(set(letters)) for letters in part.codes.T.tolist())
        return 3 if axes == 3 else 2
    return 2 * (len(part.sites) - 1) * len(part.codes)


class Splitting:
    """A model's terms in groups that commute. One-spin fields cost nothing, and stay apart.

    Args:
        terms: The model.
        order: Its groups in the order of a half step, if they are those of a larger model.
    """

    def __init__(self, terms: Terms, order: list[Group] | None = None) -> None:
        self.terms = terms
        self._given_order = order
        self._constant_blocks: dict[tuple[int, int, str], list[Block]] = {}
        self._sequences: dict[int, list[Block | LocalTerm]] = {}
        self._rank = {site: k for k, site in enumerate(terms.order)} | {ANCILLA: terms.num_spins}
        self.cnots = sum(map(rough_cnots, terms.parts))
        self._members = [
            member
            for part in terms.parts
            for member in ([part] if part.is_jump else single_words(part))
        ]
        self._fields = [p for p in terms.parts if len(p.sites) == 1 and not p.is_jump]

    def with_terms(self, terms: Terms) -> "Splitting":
        """The same groups, for terms that differ from these only in their numbers."""
        members = dict(zip(map(id, self._members), Splitting(terms)._members, strict=True))
        return Splitting(terms, [[members[id(part)] for part in group] for group in self.order])

    def _in_order(self, parts: Sequence[LocalTerm]) -> list[Group]:
        """Groups of these terms. Sorted by `Terms.order`, the bonds of a chain fall into two."""

        def size_span_and_place(part: LocalTerm) -> tuple[int, int, int]:
            ranks = sorted(map(self._rank.__getitem__, part.sites))
            return len(ranks), ranks[-1] - ranks[0], ranks[0]

        return _grouped(sorted(parts, key=size_span_and_place))

    @functools.cached_property
    def groups(self) -> list[Group]:
        """The groups of the jumps, and then the groups of the couplings in H."""
        jumps = [part for part in self._members if part.is_jump]
        couplings = [part for part in self._members if len(part.sites) > 1 and not part.is_jump]
        return self._in_order(jumps) + self._in_order(couplings)

    @functools.cached_property
    def order(self) -> list[Group]:
        """The groups of a half step. The two costliest are outermost and innermost."""
        if self._given_order is not None:
            return self._given_order
        ranked = sorted(self.groups, key=lambda group: -sum(map(rough_cnots, group)))
        costliest = [group for group in self.groups if any(group is top for top in ranked[:2])]
        order = [*costliest[:1], self._fields, *ranked[2:], *costliest[1:]]
        return [group for group in order if group]

    @functools.cached_property
    def cnots_of_groups(self) -> list[int]:
        """About the CNOTs of one use of each group in `order`."""
        return [sum(map(rough_cnots, group)) for group in self.order]

    @property
    def kinds(self) -> tuple[list[int], list[int], list[int]]:
        """The places in `order` of the fields, of the jumps, and of the couplings.

        The two costliest groups of couplings come first and last.
        """
        jumps = [k for k, group in enumerate(self.order) if group[0].is_jump]
        fields = [k for k, group in enumerate(self.order) if group is self._fields]
        couplings = [k for k in range(len(self.order)) if k not in jumps + fields]
        couplings.sort(key=lambda k: -self.cnots_of_groups[k])
        return fields, jumps, [*couplings[:1], *couplings[2:], *couplings[1:2]]

    def strang(self, grid: np.ndarray) -> Iterator[Repeated]:
        """A step between each two times of `grid`: the groups in order, and then in reverse."""
        return self.product(strang_substeps(len(self.order), grid))

    def product(self, steps: Iterable[list[Substep]]) -> Iterator[Repeated]:
        """The blocks of these steps. Equal steps of a constant model come as one item."""
        is_constant = all(part.is_constant for part in self.terms.parts)

        def durations(substeps: list[Substep]) -> list[tuple[int, str]] | list[Substep]:
            return (
                [(substep.group, substep.duration) for substep in substeps]
                if is_constant
                else substeps
            )

        for _, equal in itertools.groupby(steps, durations):
            blocks = [block for substep in next(equal) for block in self._substep_blocks(substep)]
            yield Repeated(blocks, 1 + sum(1 for _ in equal))

    def _substep_blocks(self, substep: Substep) -> list[Block]:
        """The blocks of a constant term depend on the duration alone, and are kept."""
        blocks: list[Block] = []
        for rank, item in enumerate(self.sequence(substep.group)):
            if isinstance(item, Block):
                blocks.append(item)
            elif item.is_constant:
                key = substep.group, rank, substep.duration
                if key not in self._constant_blocks:
                    self._constant_blocks[key] = self._term_blocks(item, *substep[1:])
                blocks += self._constant_blocks[key]
            else:
                blocks += self._term_blocks(item, *substep[1:])
        return blocks

    def layers(self, start: float, end: float, numbers: Sequence[int], scale: float) -> list[Block]:
        """The groups with these numbers, each for the time nearest to it, and fields between.

        With two groups in turn and an odd count this is Strang's splitting. `scale` weakens all
        terms.
        """
        blocks: list[Block] = []
        if len(numbers) < 2:
            for group in [self._fields, *(self.groups[number] for number in numbers)]:
                blocks += self._blocks(group, start, end, scale)
            return blocks
        times = np.linspace(start, end, len(numbers)).tolist()
        for k, (number, now) in enumerate(zip(numbers, times, strict=True)):
            if k > 0:
                blocks += self._blocks(self._fields, times[k - 1], now, scale)
            # A layer's time reaches half way to the next layers of the same group.
            earlier = [times[j] for j in range(k) if numbers[j] == number]
            later = [times[j] for j in range(k + 1, len(numbers)) if numbers[j] == number]
            first = (earlier[-1] + now) / 2 if earlier else start
            last = (later[0] + now) / 2 if later else end
            blocks += self._blocks(self.groups[number], first, last, scale)
        return blocks

    def weak_layers(self, start: float, end: float, places: range) -> list[Block]:
        """The layers at these places, so weak that they can be added to a fitted circuit."""
        # Each layer turns a spin by at most 0.05 radians.
        scale = 0.05 / max(self.terms.rotation_angle(start, end), 0.2)
        groups = [self.groups[place % len(self.groups)] for place in places]
        return [block for group in groups for block in self._blocks(group, start, end, scale)]

    def sequence(self, group: int) -> list[Block | LocalTerm]:
        """The terms of a group in `order`, with the Clifford gates that they share."""
        if group not in self._sequences:
            self._sequences[group] = self._sequence(self.order[group])
        return self._sequences[group]

    def _sequence(self, group: Group) -> list[Block | LocalTerm]:
        """A group's terms, with the Clifford gates that its words on three spins share."""
        words = [part for part in group if _is_three_spin_word(part)]
        others = [part for part in group if not _is_three_spin_word(part)]
        return [*others, *shared_cliffords.shortened(words, self._rank, self.terms.num_spins)]

    def _blocks(self, group: Group, start: float, end: float, scale: float) -> list[Block]:
        blocks: list[Block] = []
        for item in self._sequence(group):
            if isinstance(item, Block):
                blocks.append(item)
            else:
                blocks += self._term_blocks(item, start, end, scale)
        return blocks

    def _term_blocks(self, part: LocalTerm, start: float, end: float, scale: float) -> list[Block]:
        timeline = self.terms.timeline
        if not part.is_jump:
            return self.unitary_blocks(part, scale * part.hamiltonian(timeline, start, end))
        return self.jump_blocks(part, np.sqrt(scale) * part.jumps(timeline, start, end)[0])

    def jump_blocks(self, jump: LocalTerm, coeffs: np.ndarray) -> list[Block]:
        """The jump with these plain coefficients of its words, for a unit of time."""
        if len(jump.sites) == 1:
            return factors.site_jump(jump.dense(coeffs), jump.sites[0])
        row = factors.dilation_row(coeffs * np.sqrt(factors.dilation_weight(jump, coeffs, 1.0)))
        blocks: list[Block] = []
        for word, share in dilation_factors(jump, row != 0):
            blocks += self.unitary_blocks(word, share * row[word.table[0]])
        return [*blocks, RESET]

    def unitary_blocks(self, part: LocalTerm, coeffs: Array) -> list[Block]:
        """exp(−i Σ c P) for the words of a term. On three spins or more, c may be traced."""
        if len(part.sites) == 1:
            return factors.field(part.dense(coeffs)[1:], part.sites[0])
        if len(part.sites) > 2:
            # The ladder of CNOTs follows `Terms.order`, so on a chain it joins neighbours.
            along = np.argsort([self._rank[site] for site in part.sites])
            return factors.word(part.codes[0, along], coeffs[0], [part.sites[k] for k in along])
        couplings = part.dense(coeffs).reshape(4, 4)[1:, 1:]
        # All bonds of a ring point the same way round, so that they can share their angles.
        gap = self._rank[part.sites[1]] - self._rank[part.sites[0]]
        if ANCILLA not in part.sites and (gap == -1 or gap > 1):
            return factors.bond(couplings.T, part.sites[::-1])
        return factors.bond(couplings, part.sites)
