"""What a patch keeps of the terms that reach out of it.

A word keeps its letters inside. Its *tail*, the letters outside, matters to the other kept words
only by whether it commutes with their tails. Tails that all commute are conserved signs, and are
left out. Others are replaced by words on a few spare spins that commute in the same way. So two
terms commute in the patch exactly if they do in the model, however long they are.
"""

from collections.abc import Sequence

import numpy as np

from pennylane_lindblad.channels.model.splitting import single_words
from pennylane_lindblad.channels.model.terms import Local, Sites, split_by_sites
from pennylane_lindblad.system.algebra import pauli


def _on_spare_spins(tails: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Words on `most` spins or fewer for these tails, and the pairs that they do not get right.

    This is the symplectic Gram–Schmidt process. The first two tails that anticommute become X and Z
    on a spin, and each other tail gets the letter there that commutes with those as it does.
    """
    x, z = (bits.astype(float) for bits in pauli.symplectic_bits(tails))
    anticommute = (x @ z.T + z @ x.T) % 2 == 1
    letters = np.zeros((len(tails), 0), np.uint8)
    while anticommute.any() and letters.shape[1] < most:
        first, second = np.argwhere(anticommute)[0]
        has_x = anticommute[:, second]
        has_z = anticommute[:, first]
        letters = np.column_stack([letters, has_x ^ (3 * has_z)]).astype(np.uint8)
        anticommute = anticommute ^ np.outer(has_x, has_z) ^ np.outer(has_z, has_x)
    return letters, anticommute


def _on_patch(
    part: Local, codes: np.ndarray, table: np.ndarray, has_tail: np.ndarray
) -> list[Local]:
    """The terms that a part becomes, from its words on all spins of the patch."""
    if not part.is_jump:
        # The tails' signs are unknown. They are chosen so that words which become equal add up.
        leading = table[np.abs(table).argmax(axis=0), np.arange(len(codes))].real
        table = table * np.where(has_tail & (leading < 0), -1, 1)
    first, inverse = pauli.unique_rows(codes)
    codes = codes[first]
    table = table @ (inverse[:, None] == np.arange(len(first)))
    if not part.is_jump:
        parts = split_by_sites(codes, part.columns, table)
        kept = [word for own in parts for word in single_words(own)]
        return [part._replace(**own._asdict()) for own in kept]
    sites = tuple(np.flatnonzero(codes.any(axis=0)).tolist())
    return [part._replace(sites=sites, codes=codes[:, sites], table=table)] if sites else []


def truncated(parts: Sequence[Local], spins: Sites, spares: int) -> list[list[Local]]:
    """What each part becomes on these spins, numbered anew, and on the spare ones after them.

    Where the spare spins are too few for all tails, the later parts become nothing.
    """
    outside = sorted({site for part in parts for site in part.sites}.difference(spins))
    column_of = {site: k for k, site in enumerate([*spins, *outside])}
    words = []
    tables = []
    for part in parts:
        codes = np.zeros((len(part.codes), len(column_of)), np.uint8)
        codes[:, [column_of[site] for site in part.sites]] = part.codes
        # A collective jump has words that lie wholly outside.
        is_kept = codes[:, : len(spins)].any(axis=1) | ~codes.any(axis=1)
        words.append(codes[is_kept])
        tables.append(part.table[:, is_kept])
    heads, tails = np.hsplit(np.vstack(words), [len(spins)])
    letters, is_wrong = _on_spare_spins(tails, spares)
    codes = np.hstack([heads, letters])

    found: list[list[Local]] = []
    is_taken = np.zeros(len(codes), bool)
    stops = np.cumsum(list(map(len, words)))
    for part, table, stop in zip(parts, tables, stops, strict=True):
        own = slice(stop - table.shape[1], stop)
        is_taken[own] = True
        if is_wrong[own][:, is_taken].any():
            is_taken[own] = False
            found.append([])
        else:
            has_tail = np.count_nonzero(tails[own], axis=1) > 0
            found.append(_on_patch(part, codes[own], table, has_tail))
    return found
