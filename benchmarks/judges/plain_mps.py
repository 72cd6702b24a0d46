"""A plain matrix product of Pauli coefficients, by SVDs: the judge of circuits on open chains."""

import numpy as np
import scipy.linalg

from pennylane_lindblad.circuits.mps.line import WINDOW

SCALE = np.array([1, 0.75, 0.75, 0.75])
"""Letters are held with these factors, so that a truncation falls on long words."""


SWAP = np.eye(16).reshape(4, 4, 16).transpose(1, 0, 2).reshape(16, 16)


def on_neighbours(steps):
    """A step that passes over one spin is put between two swaps."""
    for sites, matrix in steps:
        left = min(sites)
        if max(sites) != left + 2:
            yield sites, matrix
            continue
        yield (left + 1, left + 2), SWAP
        yield tuple(min(site, left + 1) for site in sites), matrix
        yield (left + 1, left + 2), SWAP


def fused(steps):
    """Each step on a pair takes in the steps before it on the same sites, and those after it."""
    pairs, latest, waiting = [], {}, {}
    for sites, matrix in on_neighbours(steps):
        if len(sites) == 1:
            waiting[sites[0]] = matrix @ waiting.get(sites[0], np.eye(4))
            continue
        if sites[0] > sites[1]:
            matrix = matrix.reshape(4, 4, 4, 4).transpose(1, 0, 3, 2).reshape(16, 16)
        left = min(sites)
        assert max(sites) == left + 1, "The circuit is no open chain."
        matrix = matrix @ np.kron(waiting.pop(left, np.eye(4)), waiting.pop(left + 1, np.eye(4)))
        if left in latest and latest[left] is latest.get(left + 1):
            latest[left][1] = matrix @ latest[left][1]
        else:
            pairs.append([left, matrix])
            latest[left] = latest[left + 1] = pairs[-1]
    return pairs, waiting


def windows_after(steps, start, bond):
    """The value of every word on each six neighbours, with at most this bond dimension."""
    tensors = [(SCALE * [1, 0, 0, 1 - 2 * int(bit)]).reshape(1, 4, 1) for bit in start]
    (pairs, last), centre, scale = fused(steps), 0, np.kron(SCALE, SCALE)
    for left, matrix in pairs:
        while centre < left:
            q, r = np.linalg.qr(tensors[centre].reshape(-1, tensors[centre].shape[2]))
            tensors[centre] = q.reshape(-1, 4, len(r))
            tensors[centre + 1], centre = np.tensordot(r, tensors[centre + 1], 1), centre + 1
        while centre > left + 1:
            q, r = np.linalg.qr(tensors[centre].reshape(len(tensors[centre]), -1).T)
            tensors[centre] = q.T.reshape(len(r), 4, -1)
            tensors[centre - 1], centre = tensors[centre - 1] @ r.T, centre - 1
        joint = np.tensordot(tensors[left], tensors[left + 1], 1)
        joint = (scale[:, None] * matrix / scale) @ joint.reshape(len(joint), 16, -1)
        u, s, v = scipy.linalg.svd(joint.reshape(4 * len(joint), -1), full_matrices=False)
        keep = min(bond, int(np.sum(s > 1e-7 * s[0])))
        tensors[left] = u[:, :keep].reshape(-1, 4, keep)
        tensors[left + 1] = (s[:keep, None] / s[0] * v[:keep]).reshape(keep, 4, -1)
        centre = left + 1
    tensors = [last.get(j, np.eye(4)) @ (t / SCALE[:, None]) for j, t in enumerate(tensors)]
    lefts, rights = [np.ones(1)], [np.ones(1)]
    for j in range(len(start)):
        lefts.append(lefts[-1] @ tensors[j][:, 0])
        rights.insert(0, tensors[-1 - j][:, 0] @ rights[0])
    rows = []
    for first in range(len(start) - WINDOW + 1):
        values = lefts[first]
        for tensor in tensors[first : first + WINDOW]:
            values = np.tensordot(values, tensor, 1)
        rows.append((values @ rights[first + WINDOW]).ravel())
    return np.array(rows) / lefts[-1]
