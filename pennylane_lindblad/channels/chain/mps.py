"""A matrix product of Pauli coefficients, and the steps that act on it."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

WEIGHT = 0.7
"""In a state, each letter other than I is scaled by this, so that truncation spares short words."""

Change = tuple[int, np.ndarray]
"""A position, and the tensor that it had."""


class Mps:
    """Tensors of shape (left, 4, right). All but the one at `centre` are isometries towards it.

    Args:
        tensors: In that form.
        cutoff: Each cut drops singular values with at most this norm together.
        bond: It also keeps at most this many.
        is_rough: For a gradient: `cutoff` is no share of the norm, and the best cut is not sought.

    Attributes:
        dropped: For each cut, the sum of the shares of the squared norm that it has dropped.
        is_capped: Whether `bond` has been the limit.
        changes: If it is a list, it is told of each tensor that is replaced.
    """

    def __init__(
        self, tensors: list[np.ndarray], cutoff: float, bond: int, is_rough: bool = False
    ) -> None:
        self.tensors, self.centre = tensors, 0
        self.cutoff, self.bond, self.is_rough = cutoff, bond, is_rough
        self.dropped, self.is_capped = np.zeros(len(tensors)), False
        self.changes: list[Change] | None = None

    @classmethod
    def product(cls, vectors: Sequence[np.ndarray], cutoff: float, bond: int) -> "Mps":
        """A product of one vector for each position, in any scale."""
        return cls([(v / np.linalg.norm(v)).reshape(1, 4, 1) for v in vectors], cutoff, bond)

    @property
    def largest_bond(self) -> int:
        """The largest bond dimension."""
        return max(len(tensor) for tensor in self.tensors)

    def _set(self, position: int, tensor: np.ndarray) -> None:
        if self.changes is not None:
            self.changes.append((position, self.tensors[position]))
        self.tensors[position] = tensor

    def move(self, position: int) -> None:
        """Take the centre there."""
        while self.centre != position:
            here, way = self.tensors[self.centre], 1 if position > self.centre else -1
            there = self.tensors[self.centre + way]
            flat = here.reshape(-1, here.shape[2]) if way > 0 else here.reshape(len(here), -1).T
            basis, rest = np.linalg.qr(flat)
            if way > 0:
                here = basis.reshape(len(here), 4, -1)
                there = (rest @ there.reshape(len(there), -1)).reshape(len(rest), 4, -1)
            else:
                here = basis.T.reshape(len(rest), 4, -1)
                there = (there.reshape(-1, there.shape[2]) @ rest.T).reshape(len(there), 4, -1)
            self._set(self.centre, here)
            self._set(self.centre + way, there)
            self.centre += way

    def apply(self, position: int, matrix: np.ndarray, rightwards: bool) -> None:
        """Act on one position, or on it and the next. The centre ends ahead in the given way."""
        if len(matrix) == 4:
            self.move(position)
            self._set(position, matrix @ self.tensors[position])
            return
        self.move(min(max(self.centre, position), position + 1))
        joint = joined(self.tensors[position], self.tensors[position + 1])
        rows, _, columns = joint.shape
        flat = (matrix @ joint).reshape(4 * rows, -1)
        basis, rest = self._split(flat if rightwards else flat.T, position)
        left, right = (basis, rest) if rightwards else (rest.T, basis.T)
        self._set(position, left.reshape(rows, 4, -1))
        self._set(position + 1, right.reshape(-1, 4, columns))
        self.centre = position + rightwards

    def compress(self) -> None:
        """Bring any tensors into form, and truncate them."""
        self.centre = 0
        self.move(len(self.tensors) - 1)
        for position in range(self.centre, 0, -1):
            here, there = self.tensors[position], self.tensors[position - 1]
            basis, rest = self._split(here.reshape(len(here), -1).T, position - 1)
            self.tensors[position] = basis.T.reshape(len(rest), 4, -1)
            self.tensors[position - 1] = there @ rest.T
        self.centre = 0

    def _split(self, matrix: np.ndarray, cut: int) -> tuple[np.ndarray, np.ndarray]:
        """An isometry and a remainder, from the smaller Gram matrix. An SVD is far slower."""
        is_tall = len(matrix) > 1.3 * matrix.shape[1]
        gram = matrix.T @ matrix if is_tall else matrix @ matrix.T
        squares, vectors = _leading(gram, self.bond + 4 if self.is_rough else len(gram))
        sums = np.cumsum(np.maximum(squares, 0))
        limit = max(self.cutoff**2 * (1 if self.is_rough else sums[-1]), 1e-14 * sums[-1])
        drop = min(int(np.searchsorted(sums, limit)), len(sums) - 1)
        self.is_capped |= len(sums) - drop > self.bond
        if drop := max(drop, len(sums) - self.bond):
            self.dropped[cut] += sums[drop - 1] / max(sums[-1], 1e-300)
        basis = np.linalg.qr(matrix @ vectors[:, drop:])[0] if is_tall else vectors[:, drop:].copy()
        return basis, basis.T @ matrix


def _leading(gram: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues, ascending, and their vectors. If few are wanted, subspace iteration will do."""
    if len(gram) > 1.5 * count:
        span = np.linalg.qr(gram @ gram[:, np.argsort(gram.diagonal())[: -count - 1 : -1]])[0]
        squares, vectors = _leading(span.T @ gram @ span, count)
        return squares, span @ vectors
    try:
        return np.linalg.eigh(gram)
    except np.linalg.LinAlgError:
        return scipy.linalg.eigh(gram, driver="ev")


def joined(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Two neighbouring tensors as one, of shape (left, 16, right)."""
    product = left.reshape(-1, len(right)) @ right.reshape(len(right), -1)
    return product.reshape(len(left), 16, -1)


def weights(size: int) -> np.ndarray:
    """The scale of each word on one or two spins in a state."""
    single = np.array([1, WEIGHT, WEIGHT, WEIGHT])
    return single if size == 4 else np.outer(single, single).ravel()


_RATIOS = {size: np.outer(weights(size), 1 / weights(size)) for size in (4, 16)}


def weighted(matrix: np.ndarray) -> np.ndarray:
    """A transfer matrix as it acts on a state."""
    return matrix * _RATIOS[len(matrix)]
