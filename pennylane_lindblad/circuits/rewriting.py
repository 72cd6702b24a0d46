"""Rewrites that keep a circuit's state, and save CNOTs or angles."""

import dataclasses
from collections.abc import Iterable, Sequence

import numpy as np

from pennylane_lindblad.circuits import conversion
from pennylane_lindblad.circuits.blocks import (
    ANCILLA,
    ROTATIONS,
    Block,
    Circuit,
    Repeated,
    count_cnots,
)
from pennylane_lindblad.circuits.tensors import ZERO, matrix_of
from pennylane_lindblad.utils.arrays import namespace


@dataclasses.dataclass
class _Run:
    """Consecutive blocks on the same sites, which can be multiplied together.

    A run `from_zero` finds all its sites in |0⟩, so only the state that it prepares matters.
    """

    sites: tuple[int, ...]
    blocks: list[Block]
    from_zero: bool = False

    def shortest(self) -> list[Block]:
        """The product synthesised anew if that takes fewer CNOTs, or else the same blocks."""
        entangling = [block for block in self.blocks if count_cnots([block])]
        if not entangling or (len(entangling) == 1 and not self.from_zero):
            return self.blocks
        synthesised = self._synthesised()
        return synthesised if count_cnots(synthesised) < count_cnots(entangling) else self.blocks

    def _synthesised(self) -> list[Block]:
        if len(self.sites) == 1:
            state = ZERO
            for block in self.blocks:
                state = matrix_of(block) @ state
            return conversion.spin_state(state[1:], self.sites[0])
        unitary = conversion.unitary_of(self.blocks, self.sites)
        if self.from_zero:
            return conversion.pair_state(unitary[:, 0], self.sites)
        return conversion.pair_gate(unitary, self.sites)


def _runs(blocks: Iterable[Block], from_zero: bool) -> list[_Run]:
    """Split a circuit into runs. A rotation goes with the next bond or channel on its site."""
    runs: list[_Run] = []
    latest_run: dict[int, _Run] = {}
    rotations: dict[int, list[Block]] = {}
    for block in blocks:
        sites = block.sites
        if block.kind in ROTATIONS:
            rotations.setdefault(sites[0], []).append(block)
            continue
        leading: list[Block] = []
        for site in sites:
            leading += rotations.pop(site, [])
        if block.kind == "reset":
            # Rotations just before a reset do nothing, nor does the reset of an unused ancilla.
            if ANCILLA in latest_run:
                del latest_run[ANCILLA]
                runs.append(_Run(sites, [block]))
            continue
        run = latest_run.get(sites[0])
        if (
            run is not None
            and all(latest_run.get(site) is run for site in sites)
            and len(run.sites) == len(sites)
            # A product of channels can be synthesised only as a state.
            and (len(sites) == 2 or run.from_zero)
        ):
            run.blocks += [*leading, block]
        else:
            is_first = not any(site in latest_run for site in sites)
            run = _Run(sites, [*leading, block], from_zero and is_first)
            runs.append(run)
            latest_run.update(dict.fromkeys(sites, run))
    return runs + [_Run((site,), rest) for site, rest in rotations.items() if site != ANCILLA]


def _as_one_rotation(rotations: list[Block], site: int, keep_identity: bool) -> list[Block]:
    if not rotations:
        return [Block("XYZ", (site,), (0.0, 0.0, 0.0))] if keep_identity else []
    # Near gimbal lock, where the middle angle's cosine is zero, a fit loses one direction. Such a
    # rotation gets another order of axes.
    if len(rotations) == 1 and abs(np.cos(rotations[0].angles[1])) > 0.45:
        return rotations
    matrix = np.eye(3)
    for block in rotations:
        matrix = conversion.rotation_of(block) @ matrix
    return [conversion.rotation_block(matrix, site)]


def merge_rotations(blocks: list[Block], fill: Sequence[int] = ()) -> list[Block]:
    """Leave at most one rotation on each site between its other blocks, or with `fill` just one.

    A rotation by traced angles counts among the other blocks.
    """
    keep_identity = len(fill) > 0
    merged: list[Block] = []
    rotations: dict[int, list[Block]] = {}
    for block in blocks:
        if block.kind in ROTATIONS and namespace(*block.angles) is np:
            rotations.setdefault(block.sites[0], []).append(block)
            continue
        if block.kind == "reset":
            rotations.pop(ANCILLA, None)
        else:
            for site in block.sites:
                merged += _as_one_rotation(rotations.pop(site, []), site, keep_identity)
        merged.append(block)
    for site in sorted({*rotations, *fill}):
        merged += _as_one_rotation(rotations.get(site, []), site, keep_identity)
    return merged


def shorten(
    blocks: Iterable[Block], from_zero: bool = False, fill: Sequence[int] = ()
) -> list[Block]:
    """Merge neighbouring blocks for as long as that saves CNOTs, and then merge the rotations.

    Args:
        blocks: The circuit.
        from_zero: Whether it starts from |0…0⟩, where the first gates are cheaper.
        fill: All spins, to put a rotation wherever one could act. That costs no CNOT.
    """
    merged = list(blocks)
    while True:
        cnots_before = count_cnots(merged)
        merged = [block for run in _runs(merged, from_zero) for block in run.shortest()]
        if count_cnots(merged) == cnots_before:
            return merge_rotations(merged, fill)


def shorten_repeated(parts: Iterable[Repeated], from_zero: bool = False) -> list[Block]:
    """As `shorten`. If no gates cancel between a part's repetitions, it is shortened only once."""
    done: list[Block] = []
    waiting: list[Block] = []
    for blocks, repeats in parts:
        if repeats < 8:
            waiting += list(blocks) * repeats
            continue
        once = shorten(blocks)
        first = shorten(waiting + once, from_zero and not done)
        second = shorten(first + once, from_zero and not done)
        coupled = {site for block in once if block.kind not in ROTATIONS for site in block.sites}
        # The rotations of a spin that has nothing else merge from all repetitions.
        has_free_spin = any(block.sites[0] not in coupled for block in once)
        if has_free_spin or count_cnots(second) < count_cnots(first + once):
            waiting += once * repeats
            continue
        # The rotations that end one repetition merge with those that begin the next.
        first, waiting = _split_last_rotations(first)
        second, waiting = _split_last_rotations(shorten(waiting + once))
        later, waiting = _split_last_rotations(shorten(waiting + once))
        done += first + second + later * (repeats - 2)
    return done + shorten(waiting, from_zero and not done)


def _split_last_rotations(blocks: list[Block]) -> tuple[list[Block], list[Block]]:
    stop = len(blocks)
    while stop and blocks[stop - 1].kind in ROTATIONS:
        stop -= 1
    return blocks[:stop], blocks[stop:]


def tidy(circuit: Circuit, num_spins: int) -> Circuit:
    """The shortest form of the free blocks, with every rotation that a fit could use."""
    free = shorten(circuit.free, from_zero=not circuit.fixed, fill=range(num_spins))
    return circuit._replace(free=tuple(free))
