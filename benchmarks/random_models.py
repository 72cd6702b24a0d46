"""Seeded random models of many kinds, for judging the error estimate."""

import functools
import itertools
from typing import NamedTuple

import numpy as np

PAULI = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
LOWER = np.array([[0, 0], [1, 0]])


class Case(NamedTuple):
    name: str
    hamiltonian: np.ndarray
    jumps: list
    state: np.ndarray
    times: np.ndarray
    tol: float


def place(spins, factors):
    """The product of one-spin matrices, given by site."""
    return functools.reduce(np.kron, [factors.get(site, np.eye(2)) for site in range(spins)])


def gaussian(rng, size):
    return (rng.normal(size=(size, size)) + 1j * rng.normal(size=(size, size))) / (2 * size) ** 0.5


def hamiltonian(rng, spins, kind):
    if kind == "dense":
        matrix = gaussian(rng, 2**spins)
        return matrix + matrix.conj().T

    def word(sites):
        return rng.normal() * place(spins, {site: PAULI[rng.integers(1, 4)] for site in sites})

    chain = list(itertools.pairwise(range(spins)))
    supports = {
        "chain": chain * 2,
        "star": [(0, site) for site in range(1, spins)],
        "three-spin": chain + list(itertools.combinations(range(spins), 3))[:2],
    }[kind]
    return sum(word(sites) for sites in supports + [(site,) for site in range(spins)])


def jumps(rng, spins, kind):
    def local():
        return [LOWER, LOWER.T, PAULI[3] / 2, gaussian(rng, 2)][rng.integers(4)]

    if kind == "collective":
        return [sum(place(spins, {site: LOWER}) for site in range(spins))]
    if kind == "pair" and spins > 1:
        pairs = itertools.pairwise(range(spins))
        return [place(spins, {i: local(), j: local()}) for i, j in pairs]
    return [place(spins, {site: local()}) for site in range(spins)]


def state(rng, spins, kind):
    if kind == "mixed":
        return np.eye(2**spins) / 2**spins
    kets = [gaussian(rng, 2)[0] for _ in range(spins)]
    ket = functools.reduce(np.kron, kets) if kind == "product" else gaussian(rng, 2**spins)[0]
    return np.outer(ket, ket.conj()) / np.vdot(ket, ket)


def draw(seed, spins=None):
    """A model of 1 to 3 spins, unless `spins` is given, with rates from 0.02 to 20."""
    rng = np.random.default_rng(seed)
    spins = spins or 1 + seed % 3
    shape = rng.choice(["dense", "chain", "star", "three-spin"][spins > 3 :])
    loss = rng.choice(["single", "pair", "collective"])
    start = rng.choice(["product", "entangled", "mixed"])
    rate = 0.02 * 1000 ** rng.uniform()
    tol = 1e-2 if spins > 3 else float(rng.choice([1e-2, 1e-3]))
    return Case(
        f"{spins} spins, {shape}, {loss} jumps at {rate:.2g}, {start} start, tol {tol:g}",
        hamiltonian(rng, spins, shape),
        [rate**0.5 * jump for jump in jumps(rng, spins, loss)],
        state(rng, spins, start),
        np.linspace(0, rng.uniform(1, 3), 11),
        tol,
    )
