"""Circuits and Liouvillians as padded arrays, so that new gates need no new compilation."""

import functools
from typing import NamedTuple

import numpy as np

from pennylane_lindblad import limits
from pennylane_lindblad.ansatz.circuit import Ansatz
from pennylane_lindblad.ansatz.damping import DampingLayer
from pennylane_lindblad.ansatz.gates import Generator, site_matrix
from pennylane_lindblad.arrays import Array, namespace, padded_size, sum_by
from pennylane_lindblad.model import pauli
from pennylane_lindblad.model.liouvillian import Liouvillian

SLOTS = 6
"""Rotations in one fused site gate."""

# Up to here compiling takes longer than a solve, so shapes are padded generously.
_SMALL = 4


class Program(NamedTuple):
    """An ansatz for the kernel. Its gates are site gates and couplings, each kind in a table.

    Attributes:
        count: The number of gates.
        gates: For each gate, 1 for a site gate or 0 for a coupling, and its row in that table.
        shifts: For each site gate, the position of its two bits in an index.
        site_params: Parameter of each rotation, of shape (slots, site gates).
        site_weights: Their weights. Spare slots have zero.
        site_halves: Half of their generators, as 4 × 4 matrices.
        damping: The first layer. If there is one, it takes the first rows of the site table.
        masks: For each coupling, the bits that it flips.
        signs: Its generator acts as (Kψ)[b] = 2 · signs[b] · ψ[b XOR mask].
        params: Its parameter.
        weights: Its weight.
        columns: The parameters, by first use, in chunks that fit the cache. Spares are −1, and so
            is the first of each chunk, which holds the state.
        firsts: The first gate that each chunk's tangents pass through.
        chunks: The number of chunks in use.
        places: The position of each parameter in the flattened `columns`.
    """

    count: Array
    gates: Array
    shifts: Array
    site_params: Array
    site_weights: Array
    site_halves: Array
    damping: DampingLayer
    masks: Array
    signs: Array
    params: Array
    weights: Array
    columns: Array
    firsts: Array
    chunks: Array
    places: Array


class MaskTable(NamedTuple):
    """(𝓛ψ)[b] = Σ_k amplitudes[channels[k]] · diagonals[k, b] · ψ[b XOR masks[k]]."""

    count: Array
    channels: Array
    masks: Array
    diagonals: Array


def check_spins(num_spins: int) -> None:
    """Refuse a model that the simulator cannot hold."""
    advice = "Its memory grows as 4^N; a larger model needs a PennyLane device."
    limit = limits.SIMULATOR_SPINS
    limits.check_limit(num_spins, limit, "The simulator was asked for {} spins", advice)


def max_parameters(num_spins: int) -> int:
    """The most parameters whose tangents stay within the limit on an array's size."""
    return min(limits.PARAMETERS, limits.ARRAY_BYTES // (8 * 4**num_spins) * 7 // 8)


@functools.lru_cache(maxsize=4096)
def _local_signs(left: str, right: str) -> np.ndarray:
    rows = np.arange(4)
    codes = zip(map(pauli.LETTERS.index, left), map(pauli.LETTERS.index, right), strict=True)
    factors = [pauli.SANDWICH[p, q][rows, rows ^ p ^ q] for p, q in codes]
    return functools.reduce(np.multiply.outer, factors).imag.round().astype(np.int8)


def flips(generator: Generator, num_spins: int) -> tuple[int, np.ndarray]:
    """The mask and signs with which a generator acts: (Kψ)[b] = 2 · signs[b] · ψ[b XOR mask]."""
    mask, shape = 0, [1] * num_spins
    for site, (p, q) in generator.letters().items():
        mask |= (pauli.LETTERS.index(p) ^ pauli.LETTERS.index(q)) << 2 * (num_spins - 1 - site)
        shape[site] = 4
    signs = np.empty((4,) * num_spins, dtype=np.int8)
    signs[...] = _local_signs(generator.left, generator.right).reshape(shape)
    return mask, signs.reshape(-1)


def _chunk_shape(num_params: int, num_spins: int) -> tuple[int, int]:
    if num_spins > _SMALL:
        return max(1, -(-num_params // 15)), 16
    width = 16 if num_params < 16 else 32
    return padded_size(-(-num_params // (width - 1)), 1), width


def tabulate_ansatz(ansatz: Ansatz) -> Program:
    """Lay out the gates of an ansatz."""
    spins = ansatz.num_spins
    check_spins(spins)
    what = f"ansatz has {{}} parameters on {spins} spins"
    limits.check_limit(ansatz.num_params, max_parameters(spins), what, "Use fewer layers.")
    damped = spins if ansatz.dampings else 0
    gates = [(1, site) for site in range(damped)]
    sites, runs, couplings = list(range(damped)), [], []
    first = {gate.param: 0 for gate in ansatz.dampings}
    for block in ansatz.blocks:
        for start in range(0, len(block.rotations), SLOTS):
            run = block.rotations[start : start + SLOTS]
            for rotation in run:
                first.setdefault(rotation.param, len(gates))
            if len(block.sites) == 1:
                gates.append((1, len(sites)))
                sites.append(block.sites[0])
                runs.append(run)
            else:
                gates.append((0, len(couplings)))
                couplings.append(run[0])

    chunks, width = _chunk_shape(ansatz.num_params, spins)
    if spins > _SMALL:
        run_rows, rows = padded_size(len(runs), 16), padded_size(len(couplings), 16)
    else:
        run_rows = padded_size(len(runs), max(1, spins * chunks * width // 4) if spins > 1 else 4)
        rows = padded_size(len(couplings), spins * chunks * width)
    what = "ansatz needs {} bytes of gate tables"
    limits.check_limit(rows * 4**spins, limits.ARRAY_BYTES, what, "Use fewer layers.")

    site_params, site_weights = np.zeros((SLOTS, run_rows), np.int32), np.zeros((SLOTS, run_rows))
    halves = np.zeros((SLOTS, run_rows, 4, 4))
    for row, run in enumerate(runs):
        for slot, (generator, param, weight) in enumerate(run):
            site_params[slot, row], site_weights[slot, row] = param, weight
            halves[slot, row] = site_matrix(generator.left, generator.right) / 2
    masks, signs = np.zeros(rows, np.int32), np.zeros((rows, 4**spins), np.int8)
    for row, rotation in enumerate(couplings):
        masks[row], signs[row] = flips(rotation.generator, spins)

    by_first_use = sorted(range(ansatz.num_params), key=lambda param: first.get(param, len(gates)))
    columns = np.full((chunks, width), -1, np.int32)
    columns[:, 1:] = _padded(by_first_use, chunks * (width - 1), -1).reshape(chunks, -1)
    slots = np.flatnonzero(np.arange(chunks * width) % width)
    places = slots.copy()
    places[by_first_use] = slots[: ansatz.num_params]
    return Program(
        count=np.int32(len(gates)),
        gates=_padded(np.ravel(gates), 2 * (damped + run_rows + rows)).reshape(-1, 2),
        shifts=_padded([2 * (spins - 1 - site) for site in sites], damped + run_rows),
        site_params=site_params,
        site_weights=site_weights,
        site_halves=halves,
        damping=DampingLayer.of(ansatz),
        masks=masks,
        signs=signs,
        params=_padded([rotation.param for rotation in couplings], rows),
        weights=np.pad([rotation.weight for rotation in couplings], (0, rows - len(couplings))),
        columns=columns,
        firsts=np.array([first.get(p, len(gates)) for p in columns[:, 1].tolist()], np.int32),
        chunks=np.int32(max(1, -(-ansatz.num_params // (width - 1)))),
        places=places.astype(np.int32),
    )


def _padded(values: Array, size: int, fill: int = 0) -> np.ndarray:
    array = np.full(size, fill, np.int32)
    array[: len(values)] = values
    return array


# _DIAGONAL[m, b, p] is the entry in row b of σ_p · σ_(p XOR m).
_DIAGONAL = np.array(
    [[[pauli.SANDWICH[p, p ^ m, b, b ^ m] for p in range(4)] for b in range(4)] for m in range(4)]
)


def tabulate_liouvillian(liouvillian: Liouvillian) -> MaskTable:
    """Gather the terms of each channel by the bits that they flip."""
    spins, size = liouvillian.num_spins, 4**liouvillian.num_spins
    check_spins(spins)
    keys = [
        channel * size + pauli.to_index(part.left ^ part.right)
        for channel, part in enumerate(liouvillian.parts)
    ]
    distinct, row_of = np.unique(np.concatenate(keys), return_inverse=True)
    rows = padded_size(len(distinct), size if spins <= _SMALL else 1)
    rows = rows if spins <= _SMALL else max(1, len(distinct))
    what = "The model needs {} bytes on the simulator"
    limits.check_limit(8 * rows * size, limits.ARRAY_BYTES, what, "Use fewer terms or spins.")

    xp = namespace(*(part.coeffs for part in liouvillian.parts))
    coeffs = xp.concatenate([part.coeffs for part in liouvillian.parts])
    left = np.concatenate([pauli.to_index(part.left) for part in liouvillian.parts])
    masks = _padded(distinct % size, rows)
    diagonals = xp.zeros((rows, size))
    batch = max(1, 2**20 // size)
    for start in range(0, len(distinct), batch):
        stop = min(start + batch, len(distinct))
        terms = np.flatnonzero((row_of >= start) & (row_of < stop))
        block = sum_by(
            coeffs[terms], (row_of[terms] - start) * size + left[terms], (stop - start) * size
        )
        for flipped in pauli.from_index(masks[start:stop], spins).T:
            block = block.reshape(stop - start, 4, -1).swapaxes(1, 2) @ _DIAGONAL[flipped].swapaxes(
                1, 2
            )
        block = block.reshape(-1, size).real
        if xp is np:
            diagonals[start:stop] = block
        else:
            diagonals = diagonals.at[start:stop].set(block)
    return MaskTable(np.int32(len(distinct)), _padded(distinct // size, rows), masks, diagonals)
