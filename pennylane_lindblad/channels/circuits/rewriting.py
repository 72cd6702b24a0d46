"""Rewrites that keep a circuit's state, and save CNOTs or angles."""

import dataclasses
from collections.abc import Hashable, Iterable, Sequence

import numpy as np

from pennylane_lindblad.channels.circuits import conversion
from pennylane_lindblad.channels.circuits.blocks import (
    ANCILLA,
    TURNS,
    Block,
    Circuit,
    count_cnots,
)
from pennylane_lindblad.channels.circuits.tensors import ZERO, matrix_of

_NEAR_LOCK = 0.45
"""A turn gets other axes once the cosine of its middle angle falls below this."""


@dataclasses.dataclass
class _Run:
    """Blocks that can be multiplied together. A `fresh` run starts from |0⟩ on all its sites."""

    sites: tuple[int, ...]
    blocks: list[Block]
    fresh: bool = False

    def shortest(self) -> list[Block]:
        costs = [count for block in self.blocks if (count := count_cnots([block]))]
        if not costs or (len(costs) == 1 and not self.fresh):
            return self.blocks
        if len(self.sites) == 1:
            state = ZERO
            for block in self.blocks:
                state = matrix_of(block) @ state
            other = conversion.spin_state(state[1:], self.sites[0])
        else:
            unitary = conversion.unitary_of(self.blocks, self.sites)
            build = conversion.pair_state if self.fresh else conversion.pair_gate
            other = build(unitary[:, 0] if self.fresh else unitary, self.sites)
        return other if count_cnots(other) < sum(costs) else self.blocks


def _runs(blocks: Iterable[Block], from_zero: bool) -> list[_Run]:
    runs: list[_Run] = []
    latest: dict[int, _Run] = {}
    turns: dict[int, list[Block]] = {}
    for block in blocks:
        sites = block.sites
        if block.kind in TURNS:
            turns.setdefault(sites[0], []).append(block)
            continue
        lead = [turn for site in sites for turn in turns.pop(site, [])]
        run = latest.get(sites[0])
        if block.kind == "reset":
            runs += [_Run(sites, [block])] if latest.pop(ANCILLA, None) else []
        elif (
            run is not None
            and all(latest.get(site) is run for site in sites)
            and len(run.sites) == len(sites)
            and (len(sites) == 2 or run.fresh)
        ):
            run.blocks += [*lead, block]
        else:
            fresh = from_zero and not any(site in latest for site in sites)
            runs.append(_Run(sites, [*lead, block], fresh))
            latest.update(dict.fromkeys(sites, runs[-1]))
    return runs + [_Run((site,), rest) for site, rest in turns.items() if site != ANCILLA]


def _joined(turns: list[Block], site: int, fill: bool) -> list[Block]:
    if not turns:
        return [conversion.idle(site)] * fill
    if len(turns) == 1 and abs(np.cos(turns[0].angles[1])) > _NEAR_LOCK:
        return turns
    matrix = np.eye(3)
    for block in turns:
        matrix = conversion.rotation_of(block) @ matrix
    return [conversion.turn(matrix, site)]


def shorten(
    blocks: Iterable[Block], from_zero: bool = False, fill: Sequence[int] = ()
) -> list[Block]:
    """Merge what can be merged.

    Args:
        blocks: The circuit.
        from_zero: Whether it starts from |0…0⟩, where first gates are cheaper.
        fill: All spins, to put a turn wherever one could act. That costs no CNOT.
    """
    merged = list(blocks)
    while True:
        before = count_cnots(merged)
        merged = [block for run in _runs(merged, from_zero) for block in run.shortest()]
        if count_cnots(merged) == before:
            break
    result: list[Block] = []
    turns: dict[int, list[Block]] = {}
    for block in merged:
        if block.kind in TURNS:
            turns.setdefault(block.sites[0], []).append(block)
            continue
        for site in block.sites if block.kind != "reset" else ():
            result += _joined(turns.pop(site, []), site, bool(fill))
        result.append(block)
    for site in sorted({*turns, *fill}):
        result += _joined(turns.get(site, []), site, bool(fill))
    return result


def tidy(circuit: Circuit, num_spins: int) -> Circuit:
    """The shortest form of the free blocks, with every turn that a fit could use."""
    return circuit._replace(free=tuple(shorten(circuit.free, not circuit.fixed, range(num_spins))))


def alike(blocks: Iterable[Block], classes: Sequence[Hashable]) -> list[Hashable]:
    """Labels that agree for blocks with equal angles, classes of sites, and blocks before them."""
    numbers: dict[Hashable, int] = {}
    past: dict[int, int] = {}
    labels: list[Hashable] = []

    def number(key: Hashable) -> int:
        return numbers.setdefault(key, len(numbers))

    for kind, sites, angles in blocks:
        inputs = [past.get(s, number(("start", s != ANCILLA and classes[s]))) for s in sites]
        order = inputs if kind == "link" else sorted(inputs)
        labels.append(number((kind, *order, tuple(round(angle, 9) for angle in angles))))
        for place, (site, own) in enumerate(zip(sites, inputs, strict=True)):
            past[site] = number((labels[-1], own, place * (kind == "link")))
    return labels
