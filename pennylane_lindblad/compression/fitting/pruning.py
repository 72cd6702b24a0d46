"""Removing the bonds and channels that a fitted circuit can do without.

A cut moves some angles of a block to values at which the block takes fewer CNOTs. Its price is the
rise in the squared residual for each CNOT that it saves, as the Gauss–Newton matrix G predicts it.
If the angles q move by δ and all others stay, that rise is δᵀ G_qq δ. If the others make up for it
as well as they can, it is δᵀ ((G⁻¹)_qq)⁻¹ δ. The cheapest cuts are made, and the circuit is
fitted again. The thresholds and the sizes of batches are empirical.
"""

import math
from collections.abc import Hashable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from pennylane_lindblad.circuits import conversion
from pennylane_lindblad.circuits.blocks import BONDS, CHANNELS, CNOTS, Block, Circuit
from pennylane_lindblad.circuits.rewriting import tidy
from pennylane_lindblad.circuits.transfer import StepLayout, TransferMatrices
from pennylane_lindblad.compression.fitting.descent import descend
from pennylane_lindblad.compression.fitting.engine import Engine, Fit
from pennylane_lindblad.compression.fitting.ties import Tie


class _Cut(NamedTuple):
    """A way to save CNOTs in one block, and in those that are tied to it.

    Attributes:
        price: See the top of this file.
        key: Recognises the same cut after the circuit has been fitted again.
        blocks: The indices of the blocks.
        params: The parameters that move.
        values: Where they move to.
        shifts: The δ that has the same effect in the linear model.
    """

    price: float
    key: Hashable
    blocks: list[int]
    params: np.ndarray
    values: np.ndarray
    shifts: np.ndarray


def _ways_to_cut(block: Block) -> Iterator[tuple[list[int], np.ndarray, int]]:
    """Which of a block's angles go to which values, and how many CNOTs that saves."""
    angles = np.array(block.angles)
    all_angles = list(range(len(angles)))
    multiples_of_pi = np.pi * np.round(angles / np.pi)
    if block.kind in ("bond2", "flip", "damp"):
        # What is left is a rotation of each spin.
        yield all_angles, multiples_of_pi, CNOTS[block.kind]
    if block.kind in ("bond3", "damp"):
        # What is left is a bond2, or a flip.
        for k in all_angles:
            yield [k], multiples_of_pi[[k]], 1
    if block.kind == "bond2":
        # With one angle at an odd multiple of π/2, what is left is a CNOT.
        right_angles = np.pi * (np.floor(angles / np.pi) + 0.5)
        for k in all_angles:
            values = multiples_of_pi.copy()
            values[k] = right_angles[k]
            yield all_angles, values, 1


def _cheaper_form(block: Block) -> list[Block]:
    """The blocks that equal one whose angles have been cut."""
    if block.kind in BONDS:
        return conversion.pair_gate(conversion.unitary_of([block], block.sites), block.sites)
    (site,) = block.sites
    # A flip is a damp with u = 0.
    u, v = block.angles if block.kind == "damp" else (0.0, *block.angles)
    if abs(math.sin(u)) > 1e-12:
        # It was v that was cut. Exchanging x and y exchanges the two angles.
        swap = conversion.rotation_block(np.array([[0, 1, 0], [1, 0, 0], [0, 0, -1]]), site)
        return [swap, *_cheaper_form(block._replace(angles=(v, u))), swap]
    if abs(math.sin(v)) < 1e-12:
        return [Block("XYZ", (site,), (v, u, 0.0))]
    return [Block("flip", (site,), (v,)), Block("XYZ", (site,), (0.0, u, 0.0))]


class _Ranking:
    """The `cuts` of a circuit, cheapest first. Other angles `compensate` for them, or stay."""

    def __init__(self, engine: Engine, fit: Fit, tie: Tie | None, compensate: bool = True) -> None:
        self._compensate = compensate
        self._circuit = fit.circuit
        self._num_spins = engine.num_spins
        blocks = fit.circuit.free
        ties = None if tie is None else tie(blocks)
        self._layout = StepLayout(blocks, engine.tensors.of(blocks), ties)
        transfer = TransferMatrices(self._layout, self._layout.initial_params)
        # Prices need only a rough simulation, as for ten times the error.
        evaluation = engine.evaluate(transfer, fit.circuit.fixed, 10 * fit.error)
        weights = np.ones(len(evaluation.residual))
        self._gauss_newton = evaluation.gauss_newton(weights, 0.03 * fit.error)

        by_first_param: dict[int, list[int]] = {}
        for k, block in enumerate(blocks):
            if block.angles and block.kind in BONDS + CHANNELS:
                by_first_param.setdefault(self._layout.param_index[k, 0], []).append(k)
        cuts = [cut for tied in by_first_param.values() for cut in self._priced_cuts(tied)]
        self.cuts = sorted(cuts, key=lambda cut: cut.price)

    def _priced_cuts(self, tied: list[int]) -> Iterator[_Cut]:
        """The cuts of some blocks that share their angles."""
        block = self._layout.blocks[tied[0]]
        site = max(block.sites)
        # A cut that has failed is tried again only once its angles have moved to another bin.
        bins = np.round(np.array(block.angles) / 0.3).tolist()
        for number, (which, values, saved) in enumerate(_ways_to_cut(block)):
            params = self._layout.param_index[tied[0], which]
            shifts = values - self._layout.initial_params[params]
            if block.kind in CHANNELS and len(which) == len(block.angles):
                # A channel's effect is quadratic in its angles, so in the linear model half the
                # way undoes it all.
                shifts = shifts / 2
            if self._compensate:
                inverse = self._gauss_newton.inverse_submatrix(site, params)
                rise = shifts @ np.linalg.solve(inverse, shifts)
            else:
                rise = shifts @ self._gauss_newton.submatrix(site, params) @ shifts
            key = block.kind, block.sites, number, *bins
            yield _Cut(rise / (saved * len(tied)), key, tied, params, values, shifts)

    def circuit_after(self, cuts: list[_Cut]) -> Circuit:
        params = np.concatenate([cut.params for cut in cuts])
        angles = self._layout.initial_params.copy()
        if self._compensate:
            # Of all changes that move the angles q by δ, the cheapest is G⁻¹_:q ((G⁻¹)_qq)⁻¹ δ.
            shifts = np.concatenate([cut.shifts for cut in cuts])
            unit_vectors = np.zeros((len(angles), len(params)))
            unit_vectors[params, np.arange(len(params))] = 1
            columns = self._gauss_newton.solve(unit_vectors)
            angles += columns @ np.linalg.solve(columns[params], shifts)
        angles[params] = np.concatenate([cut.values for cut in cuts])

        cut_blocks = {k for cut in cuts for k in cut.blocks}
        free: list[Block] = []
        for k, block in enumerate(self._layout.with_params(angles)):
            free += _cheaper_form(block) if k in cut_blocks else [block]
        return tidy(self._circuit._replace(free=tuple(free)), self._num_spins)


def _first_of_each_block(cuts: Iterable[_Cut]) -> list[_Cut]:
    firsts: dict[int, _Cut] = {}
    for cut in cuts:
        firsts.setdefault(cut.blocks[0], cut)
    return list(firsts.values())


def prune(engine: Engine, fit: Fit, goal: float, tie: Tie | None, effort: float = 1.0) -> Fit:
    """Make cuts for as long as a new fit still meets `goal`.

    They are tried in batches, whose size is halved after each failure.
    Blocks that `tie` joins are cut together. `effort` is the fraction of the engine's limits on
    pruning that may be spent.
    """
    if engine.effort.pruning_work == 0:
        return _without_idle_gates(engine, fit, goal)
    work_limit = engine.work + effort * engine.effort.pruning_work
    most_failures = effort * engine.effort.pruning_failures
    failures = 0
    failed_keys: set[Hashable] = set()
    ranking = None
    batch_size = None
    while fit.circuit.cnots > 0 and engine.work < work_limit and failures < most_failures:
        if ranking is None:
            ranking = _Ranking(engine, fit, tie)
        cuts = _first_of_each_block(cut for cut in ranking.cuts if cut.key not in failed_keys)
        if not cuts:
            break
        if batch_size is None:
            # The first batch has all cuts that hardly change the residual.
            cheap = [cut for cut in cuts if cut.price <= 0.3 * goal**2]
            batch_size = max(len(cheap), 1)
            if tie is None:
                batch_size = max(batch_size, fit.circuit.cnots // 40)
        batch = cuts[:batch_size]
        shorter = ranking.circuit_after(batch)
        trial = descend(engine, shorter, goal, None if tie is None else tie(shorter.free))
        if trial.error <= goal and trial.circuit.cnots < fit.circuit.cnots:
            fit = trial._replace(depth=fit.depth)
            ranking = None
            failures = 0
        elif len(batch) > 1:
            batch_size = len(batch) // 2
        else:
            failed_keys.add(batch[0].key)
            failures += 1
    return fit


def _without_idle_gates(engine: Engine, fit: Fit, goal: float) -> Fit:
    """Make all cuts that hardly change the state, if they are enough to pay for one more fit."""
    if fit.circuit.cnots == 0:
        return fit
    ranking = _Ranking(engine, fit, None, compensate=False)
    cuts = _first_of_each_block(cut for cut in ranking.cuts if cut.price < (goal / 4) ** 2)
    if len(cuts) <= fit.circuit.cnots // 100:
        return fit
    trial = descend(engine, ranking.circuit_after(cuts), goal, patience=0.5)
    return trial._replace(depth=fit.depth) if trial.error <= goal else fit


def trim(engine: Engine, fit: Fit, goal: float, max_cnots: int) -> Fit:
    """Cut down to `max_cnots` whatever the error, or as far as cuts go."""
    while fit.circuit.cnots > max_cnots:
        cnots = fit.circuit.cnots
        # Few cuts are made between two fits, so that the other angles can make up for them.
        wanted = max((cnots - max_cnots) // 3, 1)
        batch_size = min(wanted, 1 + cnots // 16)
        ranking = _Ranking(engine, fit, None)
        batch = _first_of_each_block(ranking.cuts)[:batch_size]
        if not batch:
            break
        fit = descend(engine, ranking.circuit_after(batch), goal)._replace(depth=fit.depth)
    return fit
