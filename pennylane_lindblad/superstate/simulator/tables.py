"""Circuits and Liouvillians as padded arrays, so that new gates need no new compilation."""

import functools
import math
from typing import NamedTuple

import numpy as np

from pennylane_lindblad.superstate.ansatz.circuit import Ansatz
from pennylane_lindblad.superstate.ansatz.damping import DampingLayer
from pennylane_lindblad.superstate.ansatz.gates import SITE_WORDS, Generator
from pennylane_lindblad.system import pauli
from pennylane_lindblad.system.liouvillian import Liouvillian
from pennylane_lindblad.utils import limits
from pennylane_lindblad.utils.arrays import Array, namespace, padded_size, sum_by

FIELDS = 7
KIND, PARAM, COLUMN, BITS, ROW, START, STOP = range(FIELDS)
END, COUPLING, SITE, DAMPING = range(4)

LONGEST_RUN = 12
"""Rotations in one fused site gate."""

# Up to here compiling takes longer than a solve, so shapes are padded generously.
_SMALL = 4


class Program(NamedTuple):
    """An ansatz for the kernel.

    Attributes:
        gates: A row for each rotation or damping, and zeros after them. It holds the kind; the
            parameter; its tangent's column; the bits that a coupling flips, or the position of a
            site's two bits; a row of `signs` or of the kernel's matrices; and the range of rows
            that are fused with it.
        weights: The factor between each row's parameter and its angle.
        signs: A coupling's generator acts as (Kψ)[b] = 2 · signs[b] · ψ[b XOR bits].
        damping: The first layer.
        places: The column of each parameter, padded, and shaped (lanes, tangents in a lane).
            Each lane starts with the state, and has its tangents in order of first use.
    """

    gates: Array
    weights: Array
    signs: Array
    damping: DampingLayer
    places: Array


class MaskTable(NamedTuple):
    """(𝓛ψ)[b] = Σ_k amplitudes[components[k]] · diagonals[k, b] · ψ[b XOR masks[k]].

    Spare rows come last, with the mask −1 and zeros on the diagonal.
    """

    components: Array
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


def _mask(generator: Generator, num_spins: int) -> int:
    return sum(
        (pauli.LETTERS.index(p) ^ pauli.LETTERS.index(q)) << 2 * (num_spins - 1 - site)
        for site, (p, q) in generator.letters().items()
    )


def flips(generator: Generator, num_spins: int) -> tuple[int, np.ndarray]:
    """The mask and signs with which a generator acts: (Kψ)[b] = 2 · signs[b] · ψ[b XOR mask]."""
    shape = [4 if site in generator.sites else 1 for site in range(num_spins)]
    signs = np.empty((4,) * num_spins, dtype=np.int8)
    signs[...] = _local_signs(generator.left, generator.right).reshape(shape)
    return _mask(generator, num_spins), signs.reshape(-1)


def _lanes(num_params: int, num_spins: int) -> tuple[int, int]:
    """The number of lanes and their columns. Many spins take narrow lanes, which fit the cache."""
    if num_spins <= _SMALL:
        width = padded_size(num_params + 1, 8 if num_spins == 1 else 16)
        if width >= 32 and num_params < 3 * width // 4:
            width = 3 * width // 4
        return (1, width) if width < 192 else (2, width // 2 + 4)
    lanes = 2 * max(1, math.ceil(num_params / 62))
    return lanes, 4 * math.ceil((num_params / lanes + 1) / 4)


def tabulate_ansatz(ansatz: Ansatz, room: tuple[int, int] = (0, 0)) -> Program:
    """Lay out the gates of an ansatz, with `places` of the shape `room` if that is large enough."""
    spins = ansatz.num_spins
    check_spins(spins)
    what = f"ansatz has {{}} parameters on {spins} spins"
    limits.check_limit(ansatz.num_params, max_parameters(spins), what, "Use fewer layers.")
    damping = DampingLayer.of(ansatz)
    couplings: dict[Generator, int] = {}
    runs = []  # Each is a list of (kind, parameter, bits, row, weight).
    for site in sorted({gate.site for gate in ansatz.dampings}):
        first = len(SITE_WORDS) + site * (len(damping.params) + 1) + 1
        params = [gate.param for gate in ansatz.dampings if gate.site == site]
        shift = 2 * (spins - 1 - site)
        runs.append([(DAMPING, param, shift, first + k, 1.0) for k, param in enumerate(params)])
    for sites, rotations in ansatz.blocks:
        run = []
        for generator, param, weight in rotations:
            # A lone rotation on a site goes as a coupling, which skips half of the amplitudes.
            if len(sites) == 1 and len(rotations) > 1:
                row = SITE_WORDS.index((generator.left, generator.right))
                run.append((SITE, param, 2 * (spins - 1 - sites[0]), row, 2 * weight))
            else:
                row = couplings.setdefault(generator, len(couplings))
                run.append((COUPLING, param, _mask(generator, spins), row, 2 * weight))
        runs += [run[k : k + LONGEST_RUN] for k in range(0, len(run), LONGEST_RUN)]

    lanes, width = room[0], room[1] + 1
    if lanes * (width - 1) < max(ansatz.num_params, 1):
        lanes, width = _lanes(ansatz.num_params, spins)
    used = [entry[1] for run in runs for entry in run]
    order = list(dict.fromkeys([*used, *range(lanes * (width - 1))]))
    rank = np.argsort(order)
    places = (rank % lanes * width + rank // lanes + 1).astype(np.int32)

    least = lanes * width * spins if spins <= _SMALL else 16
    rows = padded_size(len(couplings), least)
    what = "ansatz needs {} bytes of gate tables"
    limits.check_limit(rows * 4**spins, limits.ARRAY_BYTES, what, "Use fewer layers.")
    signs = np.zeros((rows, 4**spins), np.int8)
    for generator, row in couplings.items():
        signs[row] = flips(generator, spins)[1]
    gates = np.zeros((padded_size(len(used) + 1, max(2 * least, 256)), FIELDS), np.int32)
    weights, start = np.zeros(len(gates)), 0
    for run in runs:
        for index, (kind, param, bits, row, weight) in enumerate(run, start):
            gates[index] = kind, param, places[param], bits, row, start, start + len(run)
            weights[index] = weight
        start += len(run)
    return Program(gates, weights, signs, damping, places.reshape(lanes, -1))


def _padded(values: Array, size: int, fill: int = 0) -> np.ndarray:
    array = np.full(size, fill, np.int32)
    array[: len(values)] = values
    return array


# _DIAGONAL[m, b, p] is the entry in row b of σ_p · σ_(p XOR m).
_DIAGONAL = np.array(
    [[[pauli.SANDWICH[p, p ^ m, b, b ^ m] for p in range(4)] for b in range(4)] for m in range(4)]
)


def tabulate_liouvillian(liouvillian: Liouvillian) -> MaskTable:
    """Gather the terms of each component by the bits that they flip."""
    spins, size = liouvillian.num_spins, 4**liouvillian.num_spins
    check_spins(spins)
    keys = [
        component * size + pauli.to_index(part.left ^ part.right)
        for component, part in enumerate(liouvillian.parts)
    ]
    distinct, row_of = np.unique(np.concatenate(keys), return_inverse=True)
    rows = padded_size(len(distinct), size if spins <= _SMALL else 1)
    rows = rows if spins <= _SMALL else max(1, len(distinct))
    what = "The model needs {} bytes on the simulator"
    limits.check_limit(8 * rows * size, limits.ARRAY_BYTES, what, "Use fewer terms or spins.")

    xp = namespace(*(part.coeffs for part in liouvillian.parts))
    coeffs = xp.concatenate([part.coeffs for part in liouvillian.parts])
    left = np.concatenate([pauli.to_index(part.left) for part in liouvillian.parts])
    masks = _padded(distinct % size, rows, -1)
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
    return MaskTable(_padded(distinct // size, rows), masks, diagonals)
