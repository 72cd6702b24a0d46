"""The exact solution as a function that JAX can differentiate, and the warnings that go with it.

Its inputs have these names.

| Name | Shape | Meaning |
|---|---|---|
| numbers | (traced,) | Those of the `ModelNumbers` that are NaN there |
| words | (columns, 4^N) | The Pauli coefficients of the operators that evolve |
| amplitudes | (pieces, nodes, components) | Their values at the nodes of the `Pieces` |
| start, times | () and (times,) | Where the run begins, and where the state is wanted |
| cuts, is_flat, roughness, areas | | As in `Pieces` |
| functions | (samples, 2 × columns) | Real and imaginary parts of the functions of time |

Only the first three are differentiated by.
"""

import abc
from collections.abc import Sequence

import numpy as np

from pennylane_lindblad.exact import dual
from pennylane_lindblad.exact.generator import Generators
from pennylane_lindblad.exact.operators import Operators
from pennylane_lindblad.exact.transient import Transient
from pennylane_lindblad.io import accuracy
from pennylane_lindblad.utils.host_derivatives import Direction, HostFunction

Inputs = dict[str, np.ndarray]

UNSOUND_INPUT = (
    "The traced input of evolve is unsound: NaN, a negative rate, a non-Hermitian "
    "hamiltonian, or a time that goes back."
)


class Solver(HostFunction):
    """`tol` bounds the error of every Pauli word."""

    name = "lindblad.exact"
    highest_order = 2

    def __init__(self, operators: Operators, tol: float) -> None:
        self.operators = operators
        self._generators = Generators(operators)
        self._tol = tol
        self._is_traced = np.isnan(operators.numbers.vector)
        # A word errs by at most the norm of the error, and a state has a norm of at most this.
        self._largest_norm = np.sqrt(operators.size)

    def _numbers(self, inputs: Inputs, directions: Sequence[Direction]) -> np.ndarray:
        numbers = np.zeros((2 ** len(directions), len(self._is_traced)))
        numbers[0] = self.operators.numbers.vector
        numbers[:, self._is_traced] = dual.of(inputs, directions, "numbers")
        return numbers

    def _can_run(self, inputs: Inputs) -> bool:
        """Warn of input that was not known in time to be refused. What cannot run gives NaN."""
        arrays = (array for name, array in inputs.items() if name not in ("words", "roughness"))
        can_run = all(np.isfinite(array).all() for array in arrays)
        if "times" in inputs:
            can_run &= bool(np.all(np.diff(inputs["times"], prepend=inputs["start"]) >= 0))
        numbers = self._numbers(inputs, [])[0]
        if not (
            can_run and self.operators.numbers.is_sound(numbers, inputs["functions"].view(complex))
        ):
            accuracy.warn(UNSOUND_INPUT)
        return can_run

    def _words(
        self, inputs: Inputs, directions: Sequence[Direction]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The dual state, and which columns are NaN, as after an impossible postselection."""
        words = dual.of(inputs, directions, "words")
        is_lost = ~np.isfinite(words).all(axis=(0, 2))
        words[:, is_lost] = 0
        return words, is_lost

    def _warn_above_tol(self, error: float, cause: str) -> None:
        if not error <= self._tol:
            accuracy.warn(f"{self.name} may err by {error:.2g}, above tol={self._tol:g}. {cause}")

    def _transient(
        self, inputs: Inputs, numbers: np.ndarray, directions: list[Direction], words: np.ndarray
    ) -> Transient:
        # The first and the last cut stand for the ends of the run, which may have more digits.
        given, start, end = inputs["cuts"], inputs["start"], inputs["times"][-1]
        cuts = np.select(
            [given == given[-1], given == given[0]], [end, start], np.clip(given, start, end)
        )
        cuts[0] = start
        amplitudes = dual.of(inputs, directions, "amplitudes")
        goal = 0.1 * self._tol / self._largest_norm
        return Transient(
            self._generators, numbers, amplitudes, words, cuts, inputs["is_flat"] > 0, goal
        )

    @abc.abstractmethod
    def _gradient(
        self,
        inputs: Inputs,
        directions: list[Direction],
        weights: np.ndarray,
        names: Sequence[str],
    ) -> Direction:
        """For input that can run, and by all of the model's numbers, traced or not."""

    def gradient(
        self,
        inputs: Inputs,
        directions: list[Direction],
        weights: np.ndarray,
        names: Sequence[str],
    ) -> Direction:
        if not (self._can_run(inputs) and np.isfinite(weights).all()):
            return {name: np.full(inputs[name].shape, np.nan) for name in names}
        gradient = self._gradient(inputs, directions, weights, names)
        if "numbers" in gradient:
            gradient["numbers"] = gradient["numbers"][self._is_traced]
        return gradient


def constant_run(duration: float = 1.0) -> Inputs:
    """The inputs for a model without functions of time, but for its numbers and its state."""
    return {
        "amplitudes": np.ones((1, 1, 1)),
        "start": np.zeros(()),
        "times": np.array([duration]),
        "cuts": np.array([0.0, 1.0]),
        "is_flat": np.ones(1),
        "functions": np.array([[1.0, 0.0]]),
    }


class TransientSolver(Solver):
    """Gives the Pauli coefficients at some times, of shape (times, columns, 4^N)."""

    def _report(self, run: Transient, inputs: Inputs, is_derivative: bool) -> None:
        cause = "The run is so long or so stiff that rounding adds up. Raise the device's tol."
        self._warn_above_tol(self._largest_norm * run.error, cause)
        if "roughness" not in inputs:
            return
        roughness, areas = inputs["roughness"], inputs["areas"]
        # The first component is constant.
        strengths = run.strengths[-areas.shape[1] :]
        error = roughness[0] @ strengths
        if is_derivative:
            # A derivative's error counts relative to the size that it could have.
            sizes = (areas[-1] + 1e-4 * areas[0]) @ strengths
            error += roughness[-1] @ strengths / max(sizes, 1e-300)
        cause = (
            "A function of time varies too quickly or too roughly to be followed. Split the "
            "evolution into shorter ones, count the time from its start, or raise the device's tol."
        )
        self._warn_above_tol(error, cause)

    def derivative(self, inputs: Inputs, directions: list[Direction]) -> np.ndarray:
        if not self._can_run(inputs):
            return np.full((len(inputs["times"]), *inputs["words"].shape), np.nan)
        words, is_lost = self._words(inputs, directions)
        run = self._transient(inputs, self._numbers(inputs, directions), directions, words)
        states = run.states(inputs["times"])
        states[:, is_lost] = np.nan
        self._report(run, inputs, bool(directions))
        return states

    def _gradient(
        self,
        inputs: Inputs,
        directions: list[Direction],
        weights: np.ndarray,
        names: Sequence[str],
    ) -> Direction:
        words, _ = self._words(inputs, directions)
        run = self._transient(inputs, self._numbers(inputs, directions), directions, words)
        gradient = run.gradient(inputs["times"], weights, names)
        self._report(run, inputs, True)
        return gradient
