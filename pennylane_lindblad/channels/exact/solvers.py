"""The exact solution as a function that JAX can differentiate, and the warnings that go with it.

Its inputs have these names.

| Name | Shape | Meaning |
|---|---|---|
| numbers | (traced,) | Those of `Operators.numbers` that are NaN there |
| words | (columns, 4^N) | The Pauli coefficients of the operators that evolve |
| amplitudes | (pieces, nodes, components) | Their values at the nodes of the `Pieces` |
| times | (times,) | Where the state is wanted |
| cuts, is_flat, roughness, areas | | As in `Pieces` |
| functions | (samples, 2 × columns) | Real and imaginary parts of the functions of time |

Only the first three are differentiated by.
"""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from pennylane_lindblad.channels.exact import dual
from pennylane_lindblad.channels.exact.generator import Generators
from pennylane_lindblad.channels.exact.limit import Kernel, Limit
from pennylane_lindblad.channels.exact.operators import Operators
from pennylane_lindblad.channels.exact.transient import Transient
from pennylane_lindblad.channels.generic_model import generic_models
from pennylane_lindblad.channels.model.terms import Terms
from pennylane_lindblad.output import accuracy
from pennylane_lindblad.utils.host_derivatives import Direction, HostFunction

_Inputs = dict[str, np.ndarray]

UNSOUND = (
    "The traced input of evolve is unsound: NaN, a negative rate, a non-Hermitian "
    "hamiltonian, or a time that goes back."
)

_NO_DERIVATIVE = (
    "The limit has no derivative here. The model has several steady states, and {} would change "
    "which states are steady. {}Evolve to a late but finite time instead."
)


class _Solver(HostFunction):
    """`tol` bounds the error of every Pauli word."""

    name = "lindblad.exact"
    highest_order = 2

    def __init__(self, operators: Operators, tol: float) -> None:
        self.operators = operators
        self._generators = Generators(operators)
        self._tol = tol
        self._is_traced = np.isnan(operators.numbers)
        # A word errs by at most the norm of the error, and a state has a norm of at most this.
        self._largest_norm = np.sqrt(operators.size)

    def _numbers(self, inputs: _Inputs, directions: Sequence[Direction]) -> np.ndarray:
        numbers = np.zeros((2 ** len(directions), len(self._is_traced)))
        numbers[0] = self.operators.numbers
        numbers[:, self._is_traced] = dual.of(inputs, directions, "numbers")
        return numbers

    def _can_run(self, inputs: _Inputs) -> bool:
        """Warn of input that was not known in time to be refused. What cannot run gives NaN."""
        arrays = (array for name, array in inputs.items() if name not in ("words", "roughness"))
        can_run = all(np.isfinite(array).all() for array in arrays)
        if "times" in inputs:
            can_run &= bool(np.all(np.diff(inputs["times"], prepend=inputs["cuts"][0]) >= 0))
        numbers = self._numbers(inputs, [])[0]
        if not (can_run and self.operators.is_sound(numbers, inputs["functions"].view(complex))):
            accuracy.warn(UNSOUND)
        return can_run and bool(np.isfinite(inputs["words"]).all())

    def _warn_above_tol(self, error: float, cause: str) -> None:
        if not error <= self._tol:
            accuracy.warn(f"{self.name} may err by {error:.2g}, above tol={self._tol:g}. {cause}")

    def _transient(
        self, inputs: _Inputs, numbers: np.ndarray, directions: list[Direction]
    ) -> Transient:
        amplitudes, words = (dual.of(inputs, directions, name) for name in ("amplitudes", "words"))
        pieces = inputs["cuts"], inputs["is_flat"] > 0
        goal = 0.1 * self._tol / self._largest_norm
        return Transient(self._generators, numbers, amplitudes, words, *pieces, goal)

    def _named(self, gradient: Direction) -> Direction:
        """With the gradient by the traced numbers in place of that by all."""
        if "numbers" in gradient:
            gradient["numbers"] = gradient["numbers"][self._is_traced]
        return gradient


def constant_run(duration: float = 1.0) -> _Inputs:
    """The inputs for a model without functions of time, but for its numbers and its state."""
    return {
        "amplitudes": np.ones((1, 1, 1)),
        "times": np.array([duration]),
        "cuts": np.array([0, duration]),
        "is_flat": np.ones(1),
        "functions": np.array([[1.0, 0.0]]),
    }


class TransientSolver(_Solver):
    """Gives the Pauli coefficients at some times, of shape (times, columns, 4^N)."""

    def _report(self, run: Transient, inputs: _Inputs, is_derivative: bool) -> None:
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

    def derivative(self, inputs: _Inputs, directions: list[Direction]) -> np.ndarray:
        if not self._can_run(inputs):
            return np.full((len(inputs["times"]), *inputs["words"].shape), np.nan)
        run = self._transient(inputs, self._numbers(inputs, directions), directions)
        states = run.states(inputs["times"])
        self._report(run, inputs, bool(directions))
        return states

    def gradient(
        self,
        inputs: _Inputs,
        directions: list[Direction],
        weights: np.ndarray,
        names: Sequence[str],
    ) -> Direction:
        if not (self._can_run(inputs) and np.isfinite(weights).all()):
            return {name: np.full(inputs[name].shape, np.nan) for name in names}
        run = self._transient(inputs, self._numbers(inputs, directions), directions)
        gradient = run.gradient(inputs["times"], weights, names)
        self._report(run, inputs, True)
        return self._named(gradient)


class LimitSolver(_Solver):
    """Gives the Pauli coefficients in the limit, of shape (columns, 4^N). `terms` hold NaN."""

    def __init__(self, operators: Operators, tol: float, terms: Terms) -> None:
        super().__init__(operators, tol)
        self._terms = terms
        # A value and its derivatives share the factorisation.
        self._kernel_at = functools.lru_cache(maxsize=1)(self._new_kernel)

    def _new_kernel(self, numbers: bytes) -> Kernel:
        return Kernel(self.operators, np.frombuffer(numbers))

    def _limit(self, inputs: _Inputs, directions: list[Direction]) -> tuple[Limit, Kernel]:
        numbers = self._numbers(inputs, directions)
        kernel = self._kernel_at(numbers[0].tobytes())
        cause = f"The model has a mode that is {1 / kernel.gap:.1g} times slower than its fastest."
        self._warn_above_tol(4e-16 / kernel.gap, cause)
        words = dual.of(inputs, directions, "words")
        return Limit(self.operators, numbers, words, kernel), kernel

    def _warn_of_hidden_mode(self, inputs: _Inputs, kernel: Kernel) -> None:
        """A mode may be slower than rounding. It is then fast in the generic model."""
        num_spins = self._terms.num_spins
        parts = self.operators.parts_with(self._numbers(inputs, [])[0])
        acting = [part for part in parts if part.factor and part.table.any()]
        bloch_vectors = inputs["words"][0, np.outer(4 ** np.arange(num_spins)[::-1], [1, 2, 3])]
        terms = dataclasses.replace(self._terms, parts=acting)
        for generic in generic_models(terms, bloch_vectors) if acting else [terms]:
            operators = Operators([part._replace(factor=1.0) for part in generic.parts], num_spins)
            if Kernel(operators, operators.numbers).dimension >= kernel.dimension:
                return
        accuracy.warn(
            "The model may have a mode too slow to be told from a conserved quantity, as a very "
            "weak term or a large detuning can cause. The result is the state before it decays."
        )

    def _warn_of_oscillation(
        self, inputs: _Inputs, kernel: Kernel, rest: np.ndarray, backwards: bool
    ) -> None:
        """`rest` is a state or an observable, less its limit. It must die away."""
        numbers = self._numbers(inputs, [])
        negligible = max(self._tol, 1e-6)
        # Up to five spins, the matrix exponential reaches a far later time.
        for angle in [3e2, 3e4, 1e9][: 3 if self.operators.size <= 32 else 2]:
            stretch = constant_run(angle / kernel.norm) | {"words": rest}
            run, times = self._transient(stretch, numbers, []), stretch["times"]
            rest = (
                run.gradient(times, rest[None], ())["words"] if backwards else run.states(times)[0]
            )
            if np.abs(rest).max() <= negligible:
                return
        accuracy.warn(
            "The model does not settle: a part of the state, or of its derivative, oscillates "
            "without decay or decays too slowly to be followed. The result is the mean over time."
        )

    def _keeps_dimension(self, inputs: _Inputs, kernel: Kernel, change: np.ndarray | None) -> bool:
        """Whether it does along a change of the traced numbers, or if None, along all changes.

        The change is made large, since a small one may open only a very slow mode.
        """
        numbers = self._numbers(inputs, [])[0]
        units = self.operators.units(numbers, kernel.norm)[self._is_traced]
        if change is None:
            change = units * np.random.default_rng(0).uniform(0.3, 1, len(units))
        if not change.any():
            return True
        numbers[self._is_traced] += 0.37 * change / np.abs(change / units).max()
        return Kernel(self.operators, numbers).dimension >= kernel.dimension

    def derivative(self, inputs: _Inputs, directions: list[Direction]) -> np.ndarray:
        if not self._can_run(inputs):
            return np.full(inputs["words"].shape, np.nan)
        limit, kernel = self._limit(inputs, directions)
        if kernel.dimension == 1:
            return limit.state()
        for direction in directions:
            if not self._keeps_dimension(inputs, kernel, direction.get("numbers", np.zeros(0))):
                raise ValueError(_NO_DERIVATIVE.format("this change of its numbers", ""))
        if not directions:
            self._warn_of_hidden_mode(inputs, kernel)
        for words in [own["words"] for own in directions or [inputs] if "words" in own]:
            start = inputs | {"words": words / max(np.abs(words).max(), 1e-300)}
            rest = start["words"] - Limit(*self._plain(start), kernel).state()
            self._warn_of_oscillation(inputs, kernel, rest, backwards=False)
        return limit.state()

    def _plain(self, inputs: _Inputs) -> tuple[Operators, np.ndarray, np.ndarray]:
        return self.operators, self._numbers(inputs, []), inputs["words"][None]

    def gradient(
        self,
        inputs: _Inputs,
        directions: list[Direction],
        weights: np.ndarray,
        names: Sequence[str],
    ) -> Direction:
        if not (self._can_run(inputs) and np.isfinite(weights).all()):
            return {name: np.full(inputs[name].shape, np.nan) for name in names}
        limit, kernel = self._limit(inputs, directions)
        if kernel.dimension > 1:
            is_changed = "numbers" in names or any("numbers" in own for own in directions)
            if is_changed and not self._keeps_dimension(inputs, kernel, None):
                cure = "If your parameters keep its symmetry, jax.jacfwd can tell, and will work. "
                raise ValueError(_NO_DERIVATIVE.format("some changes of its traced numbers", cure))
            self._warn_of_hidden_mode(inputs, kernel)
            unit = weights / max(np.abs(weights).max(), 1e-300)
            rest = unit - Limit(*self._plain(inputs), kernel).gradient(unit, ())["words"]
            self._warn_of_oscillation(inputs, kernel, rest, backwards=True)
        return self._named(limit.gradient(weights, names))
