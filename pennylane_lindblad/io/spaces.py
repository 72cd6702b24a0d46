"""A model's wires and subsystems in the header of a file."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from pennylane_lindblad.io.archive import require
from pennylane_lindblad.model.algebra.space import Space, qubits_for
from pennylane_lindblad.utils import limits


def describe_space(space: Space) -> dict[str, Any]:
    """The header's entries "wires" and "dims"."""
    return {"wires": list(map(_describe_wire, space.wires)), "dims": list(map(int, space.dims))}


def rebuild_space(header: dict[str, Any]) -> Space:
    wires = tuple(map(_rebuild_wire, header["wires"]))
    dims = tuple(header["dims"])
    require(0 < len(wires) <= limits.MODEL_SPINS, f"it claims {len(wires):,} spins")
    require(all(type(size) is int and size > 1 for size in dims), "the subsystems' sizes")
    require(sum(map(qubits_for, dims)) == len(wires), "the subsystems do not fit the wires")
    return Space(wires, dims)


def _describe_wire(wire: Hashable) -> Any:
    """JSON has no tuples, sets, bytes or complex numbers, so those are tagged."""
    if isinstance(wire, np.generic):
        wire = wire.item()
    if isinstance(wire, str | int | float | None):
        return wire
    if isinstance(wire, tuple):
        return {"tuple": list(map(_describe_wire, wire))}
    if isinstance(wire, frozenset):
        return {"set": list(map(_describe_wire, wire))}
    if isinstance(wire, bytes):
        return {"bytes": wire.hex()}
    if isinstance(wire, complex):
        return {"complex": [wire.real, wire.imag]}
    return repr(wire)


def _rebuild_wire(item: Any) -> Hashable:
    if isinstance(item, str | int | float | None):
        return item
    ((tag, value),) = item.items()
    if tag == "tuple":
        return tuple(map(_rebuild_wire, value))
    if tag == "set":
        return frozenset(map(_rebuild_wire, value))
    if tag == "bytes":
        return bytes.fromhex(value)
    require(tag == "complex", "a wire's label")
    return complex(*value)
