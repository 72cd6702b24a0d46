"""Gauss–Newton matrices Jᵀ W J, where J is the Jacobian of the residual and W holds the weights.

For few spins the matrix is computed in full. For many it is approximated by a band.
"""

import copy
import itertools
from typing import NamedTuple

import networkx as nx
import numpy as np
import scipy.linalg

from pennylane_lindblad.circuits.blocks import ANCILLA
from pennylane_lindblad.circuits.dense_pass import DensePass, Spread, all_zero
from pennylane_lindblad.circuits.transfer import (
    Step,
    StepDerivatives,
    TransferMatrices,
    on_own_sites,
)
from pennylane_lindblad.utils.arrays import TINY

_LEAST_DAMPING = 1e-5
"""This covers the rounding errors of a Jacobian in single precision."""

_Patch = tuple[int, ...]


def weighted_gram(jacobian: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Jᵀ diag(weights) J. The Jacobian is overwritten."""
    jacobian *= np.sqrt(weights).astype(np.float32)[:, None]
    return (jacobian.T @ jacobian).astype(float)


def _damping_term(diagonal: np.ndarray, damping: float) -> np.ndarray:
    """What the damping adds to a matrix's diagonal. Even a matrix of zeros becomes invertible."""
    uniform = max(damping, _LEAST_DAMPING) * diagonal.mean()
    return uniform + _LEAST_DAMPING * diagonal + 1e-30


def mean_weight(weights: np.ndarray, residual: np.ndarray) -> float:
    """Σ w r² / Σ r², or 1 if that is zero. The band can only take one weight for all words."""
    mean = float(weights @ residual**2 / max(residual @ residual, TINY))
    return mean if mean != 0 else 1.0


class DenseGaussNewton:
    """The full matrix, inverted by Cholesky's method. See `engine.GaussNewton`."""

    def __init__(self, matrix: np.ndarray, damping: float) -> None:
        self._matrix = matrix
        damped = matrix + np.diag(_damping_term(matrix.diagonal(), damping))
        cholesky, failed = scipy.linalg.lapack.dpotrf(damped)
        if failed:
            # Rounding has made the matrix indefinite. Its diagonal still gives a way downhill.
            cholesky = np.diag(np.sqrt(damped.diagonal()))
        upper_triangle, _ = scipy.linalg.lapack.dpotri(cholesky)
        self._inverse = upper_triangle + np.triu(upper_triangle, 1).T

    def solve(self, vectors: np.ndarray) -> np.ndarray:
        return self._inverse @ vectors

    def inverse_submatrix(self, site: int, params: np.ndarray) -> np.ndarray:
        """Some rows and columns of the inverse."""
        return self._inverse[np.ix_(params, params)]

    def submatrix(self, site: int, params: np.ndarray) -> np.ndarray:
        """Some rows and columns of the undamped matrix."""
        return self._matrix[np.ix_(params, params)]


class _PatchMatrix(NamedTuple):
    """The parameters that act on a patch, in ascending order, and its Gauss–Newton matrix."""

    params: np.ndarray
    matrix: np.ndarray


class BandedGaussNewton:
    """An approximation whose cost is in proportion to the number of spins.

    A spin's patch is that spin and its nearest neighbours in the circuit. Each patch is simulated
    by itself, as if the spins around it were fully mixed, and the patches' matrices are added up.
    Two parameters then meet only if they share a patch, so along a chain the sum is a band.
    All words have the same `weight`.
    """

    def __init__(
        self,
        transfer: TransferMatrices,
        num_spins: int,
        damping: float,
        spread: Spread,
        weight: float,
    ) -> None:
        self._transfer = transfer
        self._damping = damping
        self._weight = weight
        self._steps = transfer.layout.steps
        self._derivatives = transfer.derivatives()
        # Step k has the derivatives from entry k of this array up to entry k + 1.
        self._first_derivative = np.searchsorted(
            self._derivatives.steps, np.arange(len(self._steps) + 1)
        )

        spins = range(num_spins)
        self._steps_on: dict[int, list[int]] = {site: [] for site in (ANCILLA, *spins)}
        graph = nx.empty_graph(num_spins)
        for k, step in enumerate(self._steps):
            for site in step.sites:
                self._steps_on[site].append(k)
            if len(step.sites) == 2 and ANCILLA not in step.sites:
                graph.add_edge(*step.sites)
        # This order keeps neighbours close together, and so the band narrow.
        self._spin_order = list(nx.utils.cuthill_mckee_ordering(graph))

        # A patch has five qubits, one of which may be the ancilla.
        size = 4 if self._steps_on[ANCILLA] else 5
        self._patch_of = [_nearest(graph, site, size) for site in spins]
        patches = list(dict.fromkeys(self._patch_of))
        self._patches_with = [{patch for patch in patches if site in patch} for site in spins]
        self._matrices = dict(zip(patches, spread(self._patch_matrix, patches), strict=True))
        self._patch_inverses: dict[_Patch, DenseGaussNewton] = {}
        self._factorisation: tuple[np.ndarray, np.ndarray] | None = None

    def reweighted(self, damping: float, weight: float) -> "BandedGaussNewton":
        """The same patches, with another damping and weight."""
        other = copy.copy(self)
        other._damping = damping
        other._weight = weight
        other._patch_inverses = {}
        other._factorisation = None
        return other

    def _patch_matrix(self, patch: _Patch) -> _PatchMatrix:
        own_steps = {k for site in patch for k in self._steps_on[site]}
        steps, matrices = [], []
        derivative_steps, derivative_params, derivative_matrices = [], [], []
        for place, k in enumerate(sorted(own_steps | self._ancilla_starts(own_steps))):
            # A step that is there only to reset the ancilla brings no parameters.
            first = self._first_derivative[k]
            stop = self._first_derivative[k + 1] if k in own_steps else first
            stack = np.concatenate(
                [self._transfer.matrices[k, None], self._derivatives.matrices[first:stop]]
            )
            sites = self._steps[k].sites
            step = Step(tuple(site for site in sites if site in patch or site == ANCILLA))
            # A spin outside the patch enters fully mixed and is traced out, which leaves the
            # entries with an I on it. `on_own_sites` picks those if it is the second spin. If it
            # is the first, they are copied to that place.
            if step.sites[0] != sites[0]:
                stack[:, ::4, ::4] = stack[:, :4, :4].copy()
            steps.append(step)
            matrices.append(on_own_sites(stack[0], step))
            derivative_steps.append(np.full(stop - first, place))
            derivative_params.append(self._derivatives.params[first:stop])
            derivative_matrices.append(stack[1:])

        params, columns = np.unique(np.concatenate(derivative_params), return_inverse=True)
        derivatives = StepDerivatives(
            np.concatenate(derivative_steps), columns, np.concatenate(derivative_matrices)
        )
        dense_pass = DensePass(patch, steps)
        inputs: list[np.ndarray] = []
        dense_pass.forward(all_zero(len(patch)), matrices, inputs)
        jacobian = dense_pass.jacobian(matrices, inputs, derivatives, len(params))
        matrix = weighted_gram(jacobian, self._word_shares(patch))
        return _PatchMatrix(params, matrix.astype(np.float32))

    def _ancilla_starts(self, steps: set[int]) -> set[int]:
        """The steps that begin those uses of the ancilla in which the given steps take part."""
        starts = [k for k in self._steps_on[ANCILLA] if self._steps[k].starts_ancilla]
        on_ancilla = [k for k in steps if ANCILLA in self._steps[k].sites]
        return {starts[after - 1] for after in np.searchsorted(starts, on_ancilla, "right")}

    def _word_shares(self, patch: _Patch) -> np.ndarray:
        """For each word, one over the number of patches that hold it, so that it counts once."""
        shares = np.ones((2,) * len(patch))
        for support in itertools.product((0, 1), repeat=len(patch)):
            holders = [self._patches_with[site] for site in itertools.compress(patch, support)]
            if holders:
                shares[support] = 1 / len(set.intersection(*holders))
        support_of_letter = [0, 1, 1, 1]
        return shares[np.ix_(*[support_of_letter] * len(patch))].ravel()

    def _param_order(self) -> np.ndarray:
        """The parameters, sorted by the place of their spins in `_spin_order`."""
        # The last entry is the ancilla's, which is thus never a step's furthest site.
        place_of_site = np.append(np.argsort(self._spin_order), -1)
        place_of_step = np.array([place_of_site[list(step.sites)].max() for step in self._steps])
        place_of_param = np.zeros(len(self._transfer.params))
        place_of_param[self._derivatives.params] = place_of_step[self._derivatives.steps]
        return np.argsort(place_of_param, kind="stable")

    def _factorise(self) -> tuple[np.ndarray, np.ndarray]:
        """The order of the parameters, and Cholesky's factor of the band in that order."""
        order = self._param_order()
        position = np.argsort(order)
        width = max(np.ptp(position[params]) for params, _ in self._matrices.values())
        # LAPACK keeps the entry (i, j) of a lower band at (i − j, j).
        band = np.zeros((width + 1, len(order)), order="F")
        for params, matrix in self._matrices.values():
            offsets = position[params, None] - position[params]
            rows, columns = np.nonzero(offsets >= 0)
            band[offsets[rows, columns], position[params][columns]] += matrix[rows, columns]
        band[0] += _damping_term(band[0], self._damping)
        diagonal = band[:1].copy()
        cholesky, failed = scipy.linalg.lapack.dpbtrf(band, lower=1, overwrite_ab=1)
        if failed:
            cholesky = np.sqrt(diagonal)
        return order, cholesky

    def solve(self, vectors: np.ndarray) -> np.ndarray:
        if self._factorisation is None:
            self._factorisation = self._factorise()
        order, cholesky = self._factorisation
        solved = np.empty_like(vectors)
        solved[order] = scipy.linalg.cho_solve_banded(
            (cholesky, True), vectors[order], overwrite_b=True, check_finite=False
        )
        return solved / self._weight

    def inverse_submatrix(self, site: int, params: np.ndarray) -> np.ndarray:
        """Some rows and columns of the inverse, from the site's own patch alone."""
        patch = self._patch_of[site]
        patch_params, matrix = self._matrices[patch]
        if patch not in self._patch_inverses:
            self._patch_inverses[patch] = DenseGaussNewton(matrix.astype(float), self._damping)
        places = np.searchsorted(patch_params, params)
        return self._patch_inverses[patch].inverse_submatrix(site, places) / self._weight

    def submatrix(self, site: int, params: np.ndarray) -> np.ndarray:
        """Some rows and columns of the undamped matrix, from the patches that hold the site."""
        total = np.zeros((len(params), len(params)))
        for patch in sorted(self._patches_with[site]):
            patch_params, matrix = self._matrices[patch]
            places = np.minimum(np.searchsorted(patch_params, params), len(patch_params) - 1)
            if np.array_equal(patch_params[places], params):
                total += matrix[np.ix_(places, places)]
        return total * self._weight


def _nearest(graph: nx.Graph, site: int, count: int) -> _Patch:
    """The `count` sites that are nearest to a site, which is one of them."""
    by_distance = itertools.chain.from_iterable(map(sorted, nx.bfs_layers(graph, site)))
    return tuple(sorted(itertools.islice(by_distance, count)))
