"""Stock Hamiltonians and jumps, public as `qlb.models`.

Each takes `spins` first: a number N for the wires 0 to N − 1, or a list of wire labels. Each
coefficient is one number or a list with one for each spin or bond, and may be a JAX tracer.
"""

import numbers
from collections.abc import Hashable, Sequence
from typing import Any, TypeAlias

import numpy as np
import pennylane as qp

from pennylane_lindblad import checks, limits
from pennylane_lindblad.arrays import Array, as_double, is_traced, namespace
from pennylane_lindblad.errors import brief
from pennylane_lindblad.model.operators import read_wires
from pennylane_lindblad.model.reading import JumpList

__all__ = ["decay", "dephasing", "heisenberg", "ising", "lowering", "raising", "thermal"]

Operator: TypeAlias = qp.operation.Operator
Spins = int | Sequence[Hashable]

_unrecorded = qp.QueuingManager.stop_recording


@_unrecorded()
def ising(spins: Spins, coupling: Any = 1.0, field: Any = 1.0, *, ring: bool = True) -> Operator:
    """The transverse-field Ising chain, H = Σ J Z_j Z_(j+1) + Σ h X_j.

    Args:
        spins: The number of spins, or their wires in the order of the chain.
        coupling: J, for all bonds or for each.
        field: h, for all spins or for each.
        ring: Join the last spin to the first. Two spins have one bond either way.
    """
    wires = _read_spins(spins)
    bonds = _bonds(wires, ring)
    return qp.Hamiltonian(
        _joined(_each(field, len(wires), "field"), _each(coupling, len(bonds), "coupling", "bond")),
        [qp.X([wire]) for wire in wires] + [qp.Z([a]) @ qp.Z([b]) for a, b in bonds],
    )


@_unrecorded()
def heisenberg(
    spins: Spins, coupling: Any = 1.0, field: Any = 0.0, *, delta: Any = 1.0, ring: bool = True
) -> Operator:
    """The Heisenberg chain, H = Σ J (X_j X_(j+1) + Y_j Y_(j+1) + Δ Z_j Z_(j+1)) + Σ h Z_j.

    Args:
        spins: The number of spins, or their wires in the order of the chain.
        coupling: J, for all bonds or for each.
        field: h, for all spins or for each.
        delta: The anisotropy Δ, for all bonds or for each. Zero gives the XX chain.
        ring: Join the last spin to the first. Two spins have one bond either way.
    """
    wires = _read_spins(spins)
    bonds = _bonds(wires, ring)
    planar = _each(coupling, len(bonds), "coupling", "bond")
    axial = planar * _each(delta, len(bonds), "delta", "bond")
    return qp.Hamiltonian(
        _joined(_each(field, len(wires), "field"), planar, planar, axial),
        [qp.Z([wire]) for wire in wires]
        + [pauli([a]) @ pauli([b]) for pauli in (qp.X, qp.Y, qp.Z) for a, b in bonds],
    )


@_unrecorded()
def lowering(wire: Hashable) -> Operator:
    """s = (X − iY)/2 = |1⟩⟨0|, which lowers Z. It is QuTiP's `sigmam()`."""
    return _ladder(read_wires([wire], "wire")[0], 1.0, -1)


@_unrecorded()
def raising(wire: Hashable) -> Operator:
    """s† = (X + iY)/2 = |0⟩⟨1|, which raises Z. It is QuTiP's `sigmap()`."""
    return _ladder(read_wires([wire], "wire")[0], 1.0, 1)


@_unrecorded()
def decay(spins: Spins, rate: Any = 1.0) -> list[Operator]:
    """The jumps √γ s_j, which take |0⟩ to |1⟩ at the rate γ = 1/T₁.

    To differentiate by a rate at zero, or to vary it in time, leave `rate` at 1 and give it as
    `Lindbladian(rates=...)`. That holds for `dephasing` and `thermal` too.
    """
    wires = _read_spins(spins)
    pairs = zip(wires, _roots(rate, wires, "rate"), strict=True)
    return JumpList(_ladder(*pair, -1) for pair in pairs)


@_unrecorded()
def dephasing(spins: Spins, rate: Any = 1.0) -> list[Operator]:
    """The jumps √γ Z_j, under which ⟨X⟩ and ⟨Y⟩ fall as exp(−2γt)."""
    wires = _read_spins(spins)
    pairs = zip(wires, _roots(rate, wires, "rate"), strict=True)
    return JumpList(qp.s_prod(root, qp.Z([wire])) for wire, root in pairs)


@_unrecorded()
def thermal(spins: Spins, rate: Any = 1.0, *, occupation: Any) -> list[Operator]:
    """The jumps √(γ(n + 1)) s_j, then √(γn) s_j†, of a bath with the mean `occupation` n.

    On their own they lead to ⟨Z⟩ = −1/(2n + 1).
    """
    wires = _read_spins(spins)
    root, up = _roots(rate, wires, "rate"), _roots(occupation, wires, "occupation")
    down = (_each(occupation, len(wires), "occupation") + 1) ** 0.5
    return JumpList(
        _ladder(wire, weight, sign)
        for weights, sign in ((root * down, -1), (root * up, 1))
        for wire, weight in zip(wires, weights, strict=True)
    )


def _ladder(wire: Hashable, weight: Array, sign: int) -> Operator:
    return qp.sum(
        qp.s_prod(weight / 2, qp.X([wire])), qp.s_prod(0.5j * sign * weight, qp.Y([wire]))
    )


def _read_spins(spins: Any) -> tuple[Hashable, ...]:
    if isinstance(spins, numbers.Number) or getattr(spins, "shape", None) == ():
        count = checks.whole_number(spins, "spins")
        limits.check_limit(count, limits.MODEL_SPINS, "spins is {}", "Use fewer.")
        return tuple(range(count))
    if spins is None or not (wires := read_wires(spins, "spins")):
        raise ValueError(f"spins must be a number of spins or a list of wires, got {brief(spins)}.")
    return wires


def _bonds(wires: tuple[Hashable, ...], ring: bool) -> list[tuple[Hashable, Hashable]]:
    following = wires[1:] + (wires[:1] if ring and len(wires) > 2 else ())
    return list(zip(wires, following, strict=False))


def _each(value: Any, count: int, name: str, kind: str = "spin") -> Array:
    """One real number for each spin or bond."""
    try:
        if isinstance(value, str | None) or (not is_traced(value) and np.iscomplexobj(value)):
            raise TypeError
        array = as_double(value)
    except (TypeError, ValueError):
        raise TypeError(
            f"{name} must be a real number or a list of them, got {brief(value)}."
        ) from None
    if array.shape not in ((), (count,)):
        raise ValueError(
            f"{name} must be one number, or {count}, one for each {kind}; got shape {array.shape}."
        )
    if not is_traced(array):
        checks.finite(array, name)
    return array * np.ones(count)


def _joined(*parts: Array) -> Array:
    return namespace(*parts).concatenate(parts)


def _roots(value: Any, wires: tuple[Hashable, ...], name: str) -> Array:
    values = _each(value, len(wires), name)
    if not is_traced(values) and values.min() < 0:
        raise ValueError(f"{name} must not be negative, got {values.min():g}.")
    return namespace(values).sqrt(values)
