"""The limit as a function that JAX can differentiate, with the checks that both exist."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from pennylane_lindblad.channels.exact import basis
from pennylane_lindblad.channels.exact.limit import Kernel, Limit
from pennylane_lindblad.channels.exact.operators import Operators
from pennylane_lindblad.channels.exact.solvers import Inputs, Solver, constant_run
from pennylane_lindblad.channels.generic_model import generic_models
from pennylane_lindblad.channels.model.terms import Terms
from pennylane_lindblad.output import accuracy
from pennylane_lindblad.utils.host_derivatives import Direction

_NO_DERIVATIVE = (
    "The limit has no derivative here. The model has several steady states, and {} would change "
    "which states are steady. {}Evolve to a late but finite time instead."
)


class LimitSolver(Solver):
    """Gives the Pauli coefficients in the limit, of shape (columns, 4^N). `terms` hold NaN.

    `rounding` is the relative one of the traced numbers.
    """

    def __init__(self, operators: Operators, tol: float, terms: Terms, rounding: float) -> None:
        super().__init__(operators, tol)
        self._rounding = rounding
        self._terms = terms
        self._is_used = np.isin(np.arange(operators.size), terms.timeline.model.space.levels)
        # A value and its derivatives share the factorisation.
        self._kernel_at = functools.lru_cache(maxsize=1)(self._new_kernel)

    def _new_kernel(self, numbers: bytes, takes_all_levels: bool) -> Kernel:
        return Kernel(self.operators, np.frombuffer(numbers), self._is_used | takes_all_levels)

    def _has_unused_coherence(self, words: np.ndarray) -> bool:
        """Whether some operators join a level of the model to one that only fills up the wires."""
        sizes = np.abs(basis.to_matrices(words))
        is_between = self._is_used[:, None] != self._is_used
        return bool(sizes[..., is_between].max(initial=0) > self._tol * sizes.max())

    def _limit(
        self, inputs: Inputs, directions: list[Direction], weights: np.ndarray | None = None
    ) -> tuple[Limit, Kernel]:
        """`weights` are those of a gradient by the state."""
        numbers = self._numbers(inputs, directions)
        words, _ = self._words(inputs, directions)
        given = words if weights is None else [*words, weights]
        kernel = self._kernel_at(numbers[0].tobytes(), any(map(self._has_unused_coherence, given)))
        cause = f"The model has a mode that is {1 / kernel.gap:.1g} times slower than its fastest."
        self._warn_above_tol(4e-16 / kernel.gap, cause)
        if self._rounding > 1e-10 and kernel.gap < 30 * self._rounding:
            accuracy.warn(f"{cause} Rounding alone may have made it, so enable JAX's 64 bits.")
        return Limit(self.operators, numbers, words, kernel), kernel

    def _warn_of_hidden_mode(self, inputs: Inputs, kernel: Kernel) -> None:
        """A mode may be slower than rounding. It is then fast in the generic model."""
        num_spins = self._terms.num_spins
        parts = self.operators.numbers.parts_with(self._numbers(inputs, [])[0])
        acting = [part for part in parts if part.factor and part.table.any()]
        bloch_vectors = np.nan_to_num(inputs["words"])[
            0, np.outer(4 ** np.arange(num_spins)[::-1], [1, 2, 3])
        ]
        terms = dataclasses.replace(self._terms, parts=acting)
        for generic in generic_models(terms, bloch_vectors) if acting else [terms]:
            operators = Operators([part._replace(factor=1.0) for part in generic.parts], num_spins)
            if (
                Kernel(operators, operators.numbers.vector, kernel.is_used).dimension
                >= kernel.dimension
            ):
                return
        accuracy.warn(
            "The model may have a mode too slow to be told from a conserved quantity, as a very "
            "weak term or a large detuning can cause. The result is the state before it decays."
        )

    def _warn_of_oscillation(
        self, inputs: Inputs, kernel: Kernel, words: np.ndarray, backwards: bool
    ) -> None:
        """A state, or `backwards` an observable, less its limit, must die away."""
        numbers = self._numbers(inputs, [])
        words = np.nan_to_num(words)
        words = words / max(np.abs(words).max(), 1e-300)
        limit = Limit(self.operators, numbers, words[None], kernel)
        rest = words - (limit.gradient(words, ())["words"] if backwards else limit.state())
        negligible = max(self._tol, 1e-6)
        # Up to five spins, the matrix exponential reaches a far later time.
        for angle in [3e2, 3e4, 1e9][: 3 if self.operators.size <= 32 else 2]:
            stretch = constant_run(angle / kernel.norm)
            run, times = self._transient(stretch, numbers, [], rest[None]), stretch["times"]
            if backwards:
                rest = run.gradient(times, rest[None], ())["words"]
            else:
                (rest,) = run.states(times)
            if np.abs(rest).max() <= negligible:
                return
        accuracy.warn(
            "The model does not settle: a part of the state, or of its derivative, oscillates "
            "without decay or decays too slowly to be followed. The result is the mean over time."
        )

    def _keeps_dimension(self, inputs: Inputs, kernel: Kernel, change: np.ndarray | None) -> bool:
        """Whether it does along a change of the traced numbers, or if None, along all changes.

        The change is made large, since a small one may open only a very slow mode.
        """
        numbers = self._numbers(inputs, [])[0]
        units = self.operators.numbers.units(numbers, kernel.norm)[self._is_traced]
        if change is None:
            change = units * np.random.default_rng(0).uniform(0.3, 1, len(units))
        if not change.any():
            return True
        numbers[self._is_traced] += 0.37 * change / np.abs(change / units).max()
        return Kernel(self.operators, numbers, kernel.is_used).dimension >= kernel.dimension

    def derivative(self, inputs: Inputs, directions: list[Direction]) -> np.ndarray:
        if not self._can_run(inputs):
            return np.full(inputs["words"].shape, np.nan)
        limit, kernel = self._limit(inputs, directions)
        if kernel.dimension > 1:
            self._check_several(inputs, directions, kernel)
        _, is_lost = self._words(inputs, directions)
        return np.where(is_lost[:, None], np.nan, limit.state())

    def _check_several(self, inputs: Inputs, directions: list[Direction], kernel: Kernel) -> None:
        """For a model with several steady states."""
        for direction in directions:
            if not self._keeps_dimension(inputs, kernel, direction.get("numbers", np.zeros(0))):
                raise ValueError(_NO_DERIVATIVE.format("this change of its numbers", ""))
        if not directions:
            self._warn_of_hidden_mode(inputs, kernel)
        for change in directions or [inputs]:
            if "words" in change:
                self._warn_of_oscillation(inputs, kernel, change["words"], backwards=False)

    def _gradient(
        self,
        inputs: Inputs,
        directions: list[Direction],
        weights: np.ndarray,
        names: Sequence[str],
    ) -> Direction:
        limit, kernel = self._limit(inputs, directions, weights if "words" in names else None)
        if kernel.dimension > 1:
            is_changed = "numbers" in names or any("numbers" in change for change in directions)
            if is_changed and not self._keeps_dimension(inputs, kernel, None):
                cure = "If your parameters keep its symmetry, jax.jacfwd can tell, and will work. "
                raise ValueError(_NO_DERIVATIVE.format("some changes of its traced numbers", cure))
            self._warn_of_hidden_mode(inputs, kernel)
            self._warn_of_oscillation(inputs, kernel, weights, backwards=True)
        return limit.gradient(weights, names)
