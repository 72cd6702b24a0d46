"""The numbers that a method may ask for. Each is one that a quantum device can measure.

The symbols are those of docs/method.md. ψ(θ) is the unit superstate, and the columns of T = ∂ψ/∂θ
are its *tangents*. The *flow* is the motion that the equation asks for: 𝓛ψ, or its part b across ψ.
"""

import abc
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np

from pennylane_lindblad.execution.chips.journal import Journal
from pennylane_lindblad.execution.outcome import Usage
from pennylane_lindblad.model.algebra.pauli import PauliSum
from pennylane_lindblad.model.algebra.superstate import Superstate
from pennylane_lindblad.utils.arrays import Array, namespace
from pennylane_lindblad.variational.ansatz.circuit import Ansatz

Probe = PauliSum | Superstate
"""A real vector p in the Pauli basis: the coefficients of a sum, or a unit superstate."""


class Geometry(NamedTuple):
    """McLachlan's equation at one point, with T = ∂ψ/∂θ and b = (𝓛 − ⟨𝓛⟩)ψ.

    Attributes:
        metric: A = TᵀT, or Re T†T for complex gates.
        force: C = Tᵀb.
        mean: ⟨𝓛⟩, the rate at which the logarithm of the norm changes.
        variance: |b|² = ⟨𝓛†𝓛⟩ − ⟨𝓛⟩².
    """

    metric: Array
    force: Array
    mean: Array
    variance: Array


class SampledGeometry(NamedTuple):
    """A measured geometry, and what is needed to judge its sampling error.

    Attributes:
        geometry: The estimates.
        replicas: With shots, a parametric bootstrap: the estimates with fresh draws of their
            noise added, along a leading axis.
        dimension: The rank of A at which the circuit can follow any motion, if it is known.
    """

    geometry: Geometry
    replicas: Geometry | None = None
    dimension: int | None = None


class Target(NamedTuple):
    """The vector Vψ that a step of variational Trotter compression aims at.

    Attributes:
        handle: Whatever the estimator needs to take overlaps with it.
        norm: |Vψ|.
        truncation: The norm of the first two terms that the series for V leaves out.
    """

    handle: Any
    norm: Array
    truncation: Array


class Readout(NamedTuple):
    """The product p · ψ for each probe p, and the covariance of their sampling errors."""

    values: Array
    covariance: Array


class Estimator(abc.ABC):
    """Measures the unit superstate ψ(θ) = ansatz(θ) · initial superstate under one Liouvillian.

    In all methods, `params` has `width` entries. `amplitudes` weights the Liouvillian's components.
    `active` is a Boolean mask of the parameters that may move; the others are zero, and their
    rows and columns come back as zeros.
    """

    traceable: ClassVar[bool] = False
    """Whether the estimator is a pytree whose methods run under `jax.jit`."""

    @property
    @abc.abstractmethod
    def width(self) -> int:
        """The length of `params`: the ansatz's parameters, then any padding."""

    @abc.abstractmethod
    def with_ansatz(self, ansatz: Ansatz) -> "Estimator":
        """The same problem with another circuit. Both count what they execute together."""

    @property
    def shots(self) -> int | None:
        """Shots for each circuit, or None if the numbers are exact."""
        return None

    @property
    def usage(self) -> Usage:
        """What has been executed so far."""
        return Usage()

    @property
    def journal(self) -> Journal:
        """The finished jobs that a resumed run need not repeat."""
        return Journal()

    def padded(self, values: Array) -> Array:
        """One value for each parameter, and zeros up to `width`."""
        if namespace(values) is not np:
            return jnp.pad(values, (0, self.width - len(values)))
        padded = np.zeros(self.width, dtype=values.dtype)
        padded[: len(values)] = values
        return padded

    def restore(self, usage: Usage) -> None:  # noqa: B027
        """Go on counting from what an earlier part of the solve has executed."""

    @abc.abstractmethod
    def geometry(self, params: Array, amplitudes: Array, active: Array) -> Geometry:
        """Measure McLachlan's equation."""

    def sampled_geometry(
        self, params: Array, amplitudes: Array, active: Array, count: int
    ) -> SampledGeometry:
        """Measure McLachlan's equation, and with shots draw `count` replicas of its noise."""
        return SampledGeometry(self.geometry(params, amplitudes, active))

    def noise_level(self, params: Array) -> float:
        """The relative bias that a device's own noise may give to a measured number."""
        return 0.0

    @abc.abstractmethod
    def target(self, params: Array, series: Array, order: int) -> Target:
        """Describe Vψ(params), where V is the sum of `taylor_terms` up to `order`."""

    @abc.abstractmethod
    def overlap(self, params: Array, target: Target) -> Array:
        """Measure ⟨ψ(params)|V|ψ_old⟩, with its sign."""

    @abc.abstractmethod
    def overlap_gradient(self, params: Array, target: Target, active: Array) -> Array:
        """Measure the gradient of `overlap` by `params`."""

    @abc.abstractmethod
    def read(self, params: Array, probes: Sequence[Probe]) -> Readout:
        """Measure p · ψ, with its sign, for each probe."""


Vector = TypeVar("Vector", bound=Any)


def taylor_terms(
    apply: Callable[[Array, Vector], Vector], start: Vector, series: Array, count: int
) -> list[Vector]:
    """The terms of order 0 to `count` in the Taylor series of one step from `start`.

    Over the step, δt · 𝓛 has the amplitudes Σ_j series[j] · s^j for s from 0 to 1, and
    `apply(amplitudes, vector)` acts with it. For a constant 𝓛, term k is (δt 𝓛)^k start / k!.
    Vectors need `+` and division by a number.
    """
    terms = [start]
    for k in range(count):
        # From dψ/ds = Σ_j s^j 𝓛_j ψ, the terms obey (k + 1) ψ_(k+1) = Σ_j 𝓛_j ψ_(k−j).
        parts = [apply(series[j], terms[k - j]) for j in range(min(k + 1, len(series)))]
        terms.append(sum(parts[1:], parts[0]) / (k + 1))
    return terms
