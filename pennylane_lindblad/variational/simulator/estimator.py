"""The built-in estimator: a jitted JAX simulator of the real superstate."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from pennylane_lindblad.model.algebra.liouvillian import Liouvillian, is_concrete
from pennylane_lindblad.model.algebra.pauli import PauliSum, to_index
from pennylane_lindblad.model.algebra.superstate import Superstate
from pennylane_lindblad.utils.arrays import Array, concrete_double_precision, is_traced, namespace
from pennylane_lindblad.variational.ansatz.circuit import Ansatz
from pennylane_lindblad.variational.estimator import (
    Estimator,
    Geometry,
    Probe,
    Readout,
    Target,
    taylor_terms,
)
from pennylane_lindblad.variational.simulator import kernel, tables


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class SimulatedCircuit:
    """An ansatz on its initial superstate, ready for the kernel.

    With complex gates, each vector is its real part followed by its imaginary part. A product of
    two such vectors is the real part of the complex one, so A = Re T†T and C = Re T†b.
    """

    program: tables.Program
    initial: Array
    anchors: Array

    @classmethod
    def build(cls, ansatz: Ansatz, state: Superstate) -> "SimulatedCircuit":
        """Tabulate the gates. This refuses a circuit that is past the simulator's limits."""
        program = tables.tabulate_ansatz(ansatz.shortened_for(state))
        initial = with_zeros(state.vector(), ansatz.vector_size)
        return cls(*_to_device((program, initial, state.anchors())))

    @property
    def width(self) -> int:
        """The padded number of parameters."""
        return self.program.places.size

    @jax.jit
    def state(self, params: Array) -> Array:
        """ψ(params)."""
        return kernel.state(self.program, self.bind(params), self.initial)

    @jax.jit
    def tangents(self, params: Array) -> Array:
        """ψ and its tangents, as `kernel.tangents` lays them out."""
        return kernel.tangents(self.program, self.bind(params), self.initial)

    def padded(self, params: np.ndarray) -> np.ndarray:
        """One value for each parameter, and zeros up to `width`."""
        return np.pad(params, (0, self.width - len(params)))

    def jacobian(self, params: np.ndarray) -> np.ndarray:
        """T = ∂ψ/∂θ as a NumPy array, with a column for each of the `width` parameters."""
        block = np.asarray(self.tangents(self.padded(params)))
        return block[:, np.asarray(self.program.places).ravel()]

    def bind(self, params: Array) -> kernel.Gates:
        """The gates at these parameters."""
        return kernel.bind(self.program, params, self.anchors)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Simulator(Estimator):
    """Computes what a device would measure. It is a pytree, and its gates are data."""

    circuit: SimulatedCircuit
    table: tables.MaskTable
    traceable: ClassVar[bool] = True

    @classmethod
    def build(cls, liouvillian: Liouvillian, state: Superstate, ansatz: Ansatz) -> "Simulator":
        """Tabulate a problem. The last two are kept, as a solve or a loop asks for them again."""
        if is_traced(state) or not is_concrete(liouvillian):
            return cls._build(liouvillian, state, ansatz)
        return _remembered(liouvillian, cache_key(state), ansatz)

    @classmethod
    def _build(cls, liouvillian: Liouvillian, state: Superstate, ansatz: Ansatz) -> "Simulator":
        circuit = SimulatedCircuit.build(ansatz, state)
        table = _to_device(tables.tabulate_liouvillian(liouvillian))
        return cls(circuit, table)

    def with_ansatz(self, ansatz: Ansatz) -> "Simulator":
        """The same problem with another circuit, padded no less than this one."""
        program = _to_device(tables.tabulate_ansatz(ansatz, self.circuit.program.places.shape))
        circuit = dataclasses.replace(self.circuit, program=program)
        return Simulator(circuit, self.table)

    @property
    def num_spins(self) -> int:
        """N."""
        return len(self.circuit.anchors)

    @property
    def width(self) -> int:
        return self.circuit.width

    def _apply(self, amplitudes: Array, vector: Array) -> Array:
        return kernel.apply_liouvillian(self.table, amplitudes[self.table.components], vector)

    @jax.jit
    def vectors(self, params: Array, amplitudes: Array) -> tuple[Array, Array, Array]:
        """ψ, its tangents T as columns, and b = (𝓛 − ⟨𝓛⟩)ψ."""
        block = self.circuit.tangents(params)
        state = block[:, 0]
        tangents = block[:, self.circuit.program.places.ravel()]
        flow = self._apply(amplitudes, state)
        return state, tangents, flow - (flow @ state) * state

    @jax.jit
    def geometry(self, params: Array, amplitudes: Array, active: Array) -> Geometry:
        block = self.circuit.tangents(params)
        flow = self._apply(amplitudes, block[:, 0])
        return kernel.geometry(self.circuit.program, block, flow, active)

    @functools.partial(jax.jit, static_argnames="order")
    def target(self, params: Array, series: Array, order: int) -> Target:
        terms = taylor_terms(self._apply, self.circuit.state(params), series, order + 2)
        vector = sum(terms[: order + 1])
        left_out = jnp.linalg.norm(jax.lax.stop_gradient(terms[-2] + terms[-1]))
        return Target(vector, jnp.linalg.norm(vector), left_out)

    def overlap(self, params: Array, target: Target) -> Array:
        return self.circuit.state(params) @ target.handle

    @jax.jit
    def overlap_gradient(self, params: Array, target: Target, active: Array) -> Array:
        circuit = self.circuit
        final = circuit.state(params)
        gradient = kernel.vjp(circuit.program, circuit.bind(params), final, target.handle)
        return jnp.where(active, gradient, 0.0)

    def read(self, params: Array, probes: Sequence[Probe]) -> Readout:
        return products(np.asarray(self.circuit.state(params)), probes)


def cache_key(state: Superstate) -> tuple[bytes, ...]:
    """The factors of a concrete superstate, in a form that can be hashed."""
    return tuple(np.asarray(factor, float).tobytes() for factor in state.factors)


def from_cache_key(key: tuple[bytes, ...]) -> Superstate:
    """The unit superstate with this `cache_key`."""
    return Superstate(tuple(map(np.frombuffer, key)), 1.0)


@functools.lru_cache(maxsize=2)
def _remembered(liouvillian: Liouvillian, key: tuple[bytes, ...], ansatz: Ansatz) -> Simulator:
    state = from_cache_key(key)
    with concrete_double_precision():
        return Simulator._build(liouvillian, state, ansatz)


def products(vector: Array, probes: Sequence[Probe]) -> Readout:
    """The exact read-out of a superstate's real part."""
    values = []
    for probe in probes:
        if isinstance(probe, PauliSum):
            values.append(vector[to_index(probe.codes)] @ probe.coeffs)
        else:
            values.append(vector[: 4**probe.num_spins] @ probe.vector())
    no_error = np.broadcast_to(0.0, (len(probes), len(probes)))
    return Readout(namespace(*values).asarray(values), no_error)


def with_zeros(vectors: Array, size: int) -> Array:
    """Real vectors along the last axis, with an imaginary part of zero if `size` holds one."""
    widths = [(0, 0)] * (vectors.ndim - 1) + [(0, size - vectors.shape[-1])]
    return namespace(vectors).pad(vectors, widths)


def _to_device(tree: Array) -> Array:
    """Copy tables to JAX once, not at every call."""
    return tree if is_traced(tree) else jax.device_put(tree)
