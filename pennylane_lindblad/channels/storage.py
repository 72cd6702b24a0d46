"""How fitted circuits are laid out in a file, and the checks that what is read fits together."""

import pathlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from pennylane_lindblad.channels.circuits.blocks import (
    ANCILLA,
    ANGLES,
    BONDS,
    CHANNELS,
    PATTERNS,
    Block,
    Circuit,
)
from pennylane_lindblad.channels.circuits.tensors import Noise
from pennylane_lindblad.channels.request import Entry
from pennylane_lindblad.devices.needs import Places
from pennylane_lindblad.output import archive
from pennylane_lindblad.output.archive import Arrays, require
from pennylane_lindblad.output.spaces import describe_space, rebuild_space
from pennylane_lindblad.system.space import Space

FORMAT = 2


def describe_entries(entries: Sequence[Entry], rows: int) -> tuple[dict[str, Any], Arrays]:
    """The header's part and the arrays for some times, which have `rows` observables."""
    kinds = list(PATTERNS)
    blocks = [block for entry in entries for block in entry.circuit.blocks]
    table = [(kinds.index(kind), sites[0], sites[-1]) for kind, sites, _ in blocks]
    sizes = [(len(e.circuit.fixed), len(e.circuit.free), e.depth) for e in entries]
    return {"kinds": kinds}, {
        "blocks": np.array(table, dtype=np.int16).reshape(-1, 3),
        "angles": np.array([(*block.angles, 0, 0, 0)[:3] for block in blocks], float).reshape(
            -1, 3
        ),
        "sizes": np.array(sizes, dtype=np.int64).reshape(-1, 3),
        "error": np.array([entry.error for entry in entries], dtype=float),
        "expect": np.array([entry.expect for entry in entries]).reshape(len(entries), rows),
        "expect_error": np.array([e.expect_error for e in entries]).reshape(len(entries), rows),
    }


def rebuild_entries(header: dict[str, Any], arrays: Arrays, spins: int, rows: int) -> list[Entry]:
    """The inverse of `describe_entries`."""
    sizes, count = arrays["sizes"], len(arrays["sizes"])
    require(sizes.shape == (count, 3) and sizes.dtype.kind == "i" and np.all(sizes >= 0), "sizes")
    total = sum(sizes[:, :2].ravel().tolist())
    layout = {"blocks": ((total, 3), "i"), "angles": ((total, 3), "f"), "error": ((count,), "f")}
    layout |= {"expect": ((count, rows), "fc"), "expect_error": ((count, rows), "f")}
    for name, (shape, types) in layout.items():
        array = arrays[name]
        require(array.shape == shape, f"{name} has shape {array.shape}, not {shape}")
        require(array.dtype.kind in types, f"the type of {name}")
        require(name == "expect_error" or np.isfinite(array).all(), f"{name} holds NaN or infinity")
        require("error" not in name or np.all(array >= 0), f"{name} is negative or NaN")
    blocks = []
    for (code, *sites), angles in zip(
        arrays["blocks"].tolist(), arrays["angles"].tolist(), strict=True
    ):
        require(
            0 <= code < len(header["kinds"]) and header["kinds"][code] in PATTERNS, "a block's kind"
        )
        kind = header["kinds"][code]
        require(all(ANCILLA <= site < spins for site in sites), "a block's sites")
        require((sites[0] != sites[1]) == (kind in BONDS), "a block's sites")
        blocks.append(
            Block(kind, tuple(sites[: 1 + (kind in BONDS)]), tuple(angles[: ANGLES[kind]]))
        )
    entries, first = [], 0
    for k, (fixed, free, depth) in enumerate(sizes.tolist()):
        own, first = tuple(blocks[first : first + fixed + free]), first + fixed + free
        _check_resets(own)
        values = float(arrays["error"][k]), arrays["expect"][k], arrays["expect_error"][k]
        entries.append(Entry(Circuit(own[fixed:], own[:fixed]), depth, *values))
    return entries


def _check_resets(blocks: Sequence[Block]) -> None:
    is_taken = False
    for kind, sites, _ in blocks:
        require(kind not in CHANNELS or not (is_taken or ANCILLA in sites), "a channel's ancilla")
        require(kind != "reset" or sites == (ANCILLA,), "a reset's site")
        is_taken = kind != "reset" and (is_taken or ANCILLA in sites)
    require(not is_taken, "the ancilla is not reset")


def save_result(result: Any, path: pathlib.Path) -> None:
    """Write a `CompressedResult`."""
    header, arrays = describe_entries(result._entries, len(result.labels))
    header |= describe_space(result._space) | {"labels": list(result.labels), "tol": result.tol}
    header |= {"message": result.message, "noise": list(result._noise), "places": result._places}
    padded = [np.pad(matrix, (0, 16 - len(matrix))) for matrix in result._noise.values()]
    arrays |= {"times": result.times, "noise": np.array(padded, float).reshape(-1, 16, 16)}
    archive.write(path, "compressed result", FORMAT, header, arrays)


def rebuild_result(
    header: dict[str, Any], arrays: Arrays
) -> tuple[
    np.ndarray, tuple[str, ...], float, str | None, tuple[Entry, ...], Space, Noise, Places | None
]:
    """The fields of a `CompressedResult`."""
    space, labels, times = rebuild_space(header), tuple(header["labels"]), arrays["times"]
    entries = rebuild_entries(header, arrays, space.num_spins, len(labels))
    require(times.shape == (len(entries),) and times.dtype.kind == "f", "the times")
    require(np.isfinite(times).all() and header["tol"] > 0, "the times or tol")
    require(all(isinstance(label, str) for label in labels), "the labels")
    require(isinstance(header["message"], str | None), "the message")
    matrices = arrays["noise"]
    require(matrices.shape == (len(header["noise"]), 16, 16), "the shape of the noise")
    require(matrices.dtype.kind == "f" and np.isfinite(matrices).all(), "the noise")
    noise = {
        (name, tuple(sites)): matrix[: 4 ** len(sites), : 4 ** len(sites)]
        for (name, sites), matrix in zip(header["noise"], matrices, strict=True)
    }
    places = None
    if header["places"] is not None:
        places = str(header["places"][0]), tuple(map(int, header["places"][1]))
        own, rest = places[1][: space.num_spins], places[1][space.num_spins :]
        require(len(set(own) - set(rest)) == space.num_spins, "the qubits of the chip")
    tol, message = float(header["tol"]), header["message"]
    return times, labels, tol, message, tuple(entries), space, noise, places
