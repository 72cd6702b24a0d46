"""How fitted circuits are laid out in a file, and the checks that what is read fits together."""

import pathlib
from collections.abc import Sequence
from typing import Any

import networkx as nx
import numpy as np

from pennylane_lindblad.channels.chain.line import WINDOW, Chain
from pennylane_lindblad.channels.circuits import block_noise
from pennylane_lindblad.channels.circuits.blocks import (
    ANCILLA,
    ANGLES,
    BONDS,
    CHANNELS,
    PATTERNS,
    Block,
    Circuit,
)
from pennylane_lindblad.channels.request import Entry
from pennylane_lindblad.devices.needs import Places
from pennylane_lindblad.output import archive
from pennylane_lindblad.output.archive import Arrays, check_values, require
from pennylane_lindblad.output.spaces import describe_space, rebuild_space
from pennylane_lindblad.utils import limits
from pennylane_lindblad.utils.graphs import walk_from_an_end

FORMAT = 3

_ANGLES_PER_ROW = 3
"""The most angles of any block. Those with fewer are padded with zeros."""

_NOISE_SIZE = 16
"""The rows of a two-qubit gate's Pauli transfer matrix. Those of one qubit are padded to this."""


def describe_entries(entries: Sequence[Entry], rows: int) -> tuple[dict[str, Any], Arrays]:
    """The header's part and the arrays for some times, which have `rows` observables.

    The blocks of all circuits follow each other in "blocks" and "angles". A row of "blocks" has a
    block's index among the header's "kinds", its first site and its last. A row of "sizes" has a
    circuit's numbers of fixed and of free blocks, and its depth.
    """
    kinds = list(PATTERNS)
    blocks = [block for entry in entries for block in entry.circuit.blocks]
    table = [(kinds.index(kind), sites[0], sites[-1]) for kind, sites, _ in blocks]
    angles = np.zeros((len(blocks), _ANGLES_PER_ROW))
    for row, block in zip(angles, blocks, strict=True):
        row[: len(block.angles)] = block.angles
    sizes = [(len(entry.circuit.fixed), len(entry.circuit.free), entry.depth) for entry in entries]
    shape = len(entries), rows
    arrays: Arrays = {
        "blocks": np.array(table, dtype=np.int16).reshape(-1, 3),
        "angles": angles,
        "sizes": np.array(sizes, dtype=np.int64).reshape(-1, 3),
        "error": np.array([entry.error for entry in entries], dtype=float),
        "expect": np.array([entry.expect for entry in entries]).reshape(shape),
        "expect_error": np.array([entry.expect_error for entry in entries]).reshape(shape),
    }
    if noise := [entry.block_noise for entry in entries if entry.block_noise is not None]:
        arrays["block_noise"] = np.concatenate(noise)
    return {"kinds": kinds}, arrays


def rebuild_entries(header: dict[str, Any], arrays: Arrays, spins: int, rows: int) -> list[Entry]:
    """The inverse of `describe_entries`."""
    _check_arrays(arrays, rows)
    blocks = [
        _rebuild_block(header["kinds"], row, angles, spins)
        for row, angles in zip(arrays["blocks"].tolist(), arrays["angles"].tolist(), strict=True)
    ]
    noise = arrays.get("block_noise")
    entries = []
    start = 0
    for k, (num_fixed, num_free, depth) in enumerate(arrays["sizes"].tolist()):
        stop = start + num_fixed + num_free
        own_blocks = tuple(blocks[start:stop])
        _check_resets(own_blocks)
        entry = Entry(
            circuit=Circuit(free=own_blocks[num_fixed:], fixed=own_blocks[:num_fixed]),
            depth=depth,
            error=float(arrays["error"][k]),
            expect=arrays["expect"][k],
            expect_error=arrays["expect_error"][k],
            block_noise=None if noise is None else noise[start:stop],
        )
        entries.append(entry)
        start = stop
    return entries


def _check_arrays(arrays: Arrays, rows: int) -> None:
    """Check the shapes, types and values of what `describe_entries` wrote."""
    sizes = arrays["sizes"]
    count = len(sizes)
    require(sizes.shape == (count, 3) and sizes.dtype.kind == "i" and np.all(sizes >= 0), "sizes")
    # Python's integers cannot overflow, whatever the file claims.
    num_blocks = sum(sizes[:, :2].ravel().tolist())
    layout = {
        "blocks": ((num_blocks, 3), "i"),
        "angles": ((num_blocks, _ANGLES_PER_ROW), "f"),
        "error": ((count,), "f"),
        "expect": ((count, rows), "fc"),
        "expect_error": ((count, rows), "f"),
    }
    if "block_noise" in arrays:
        layout["block_noise"] = (num_blocks, len(block_noise.NO_NOISE)), "f"
    for name, (shape, types) in layout.items():
        array = arrays[name]
        require(array.shape == shape, f"{name} has shape {array.shape}, not {shape}")
        check_values(name, array, types)


def _rebuild_block(kinds: list[str], row: list[int], angles: list[float], spins: int) -> Block:
    index, first, last = row
    require(0 <= index < len(kinds) and kinds[index] in PATTERNS, "a block's kind")
    kind = kinds[index]
    is_bond = kind in BONDS
    require(all(ANCILLA <= site < spins for site in (first, last)), "a block's sites")
    require((first != last) == is_bond, "a block's sites")
    sites = (first, last) if is_bond else (first,)
    return Block(kind, sites, tuple(angles[: ANGLES[kind]]))


def _check_resets(blocks: Sequence[Block]) -> None:
    """A channel needs the ancilla to be free, and a circuit must leave it so."""
    is_in_use = False
    for kind, sites, _ in blocks:
        is_in_use = is_in_use or ANCILLA in sites
        if kind in CHANNELS:
            require(not is_in_use, "a channel's ancilla")
        if kind == "reset":
            require(sites == (ANCILLA,), "a reset's site")
            is_in_use = False
    require(not is_in_use, "the ancilla is not reset")


def save_result(result: Any, path: pathlib.Path) -> None:
    """Write a `CompressedResult`."""
    header, arrays = describe_entries(result._entries, len(result.labels))
    header |= describe_space(result._space)
    header |= {
        "labels": list(result.labels),
        "tol": result.tol,
        "message": result.message,
        "noise": list(result._noise),
        "places": result._places,
        "chain": result._chain,
    }
    padded = [np.pad(matrix, (0, _NOISE_SIZE - len(matrix))) for matrix in result._noise.values()]
    arrays["times"] = result.times
    arrays["noise"] = np.array(padded, float).reshape(-1, _NOISE_SIZE, _NOISE_SIZE)
    archive.write(path, "compressed result", FORMAT, header, arrays)


def check_summary(header: dict[str, Any], times: np.ndarray, count: int) -> None:
    """Check a result's times, of which there are `count`, its `tol` and its message."""
    require(times.shape == (count,) and times.dtype.kind == "f", "the times")
    require((times > -np.inf).all() and header["tol"] > 0, "the times or tol")
    require(isinstance(header["message"], str | None), "the message")


def rebuild_result(header: dict[str, Any], arrays: Arrays) -> dict[str, Any]:
    """The fields of a `CompressedResult`."""
    space = rebuild_space(header)
    labels = tuple(header["labels"])
    times = arrays["times"]
    entries = rebuild_entries(header, arrays, space.num_spins, len(labels))
    check_summary(header, times, len(entries))
    require(all(isinstance(label, str) for label in labels), "the labels")
    return {
        "times": times,
        "labels": labels,
        "tol": float(header["tol"]),
        "message": header["message"],
        "_entries": tuple(entries),
        "_space": space,
        "_noise": _rebuild_noise(arrays["noise"], header["noise"]),
        "_places": rebuild_places(header["places"], space.num_spins),
        "_chain": _rebuild_chain(header, entries, space.num_spins),
    }


def _rebuild_noise(matrices: np.ndarray, gates: list[Any]) -> dict[Any, np.ndarray]:
    """The transfer matrix that follows each gate, by the gate's name and sites."""
    require(matrices.shape == (len(gates), _NOISE_SIZE, _NOISE_SIZE), "the shape of the noise")
    require(matrices.dtype.kind == "f" and np.isfinite(matrices).all(), "the noise")
    noise = {}
    for (name, sites), matrix in zip(gates, matrices, strict=True):
        size = 4 ** len(sites)
        noise[name, tuple(sites)] = matrix[:size, :size]
    return noise


def rebuild_places(stored: Any, spins: int) -> Places | None:
    """The qubits that circuits were fitted for. Format 2 has no links."""
    if stored is None:
        return None
    backend, qubits = stored[:2]
    links = stored[2] if len(stored) > 2 else None
    qubits = tuple(map(int, qubits))
    # Ancillas may share a qubit, but each spin needs one of its own.
    spins_only = set(qubits[:spins]) - set(qubits[spins:])
    require(len(spins_only) == spins, "the qubits of the chip")
    if links is not None:
        links = tuple((int(first), int(second)) for first, second in links)
    return Places(str(backend), qubits, links)


def _rebuild_chain(header: dict[str, Any], entries: Sequence[Entry], spins: int) -> Chain | None:
    if "chain" not in header:
        return _chain_of_circuits(entries, spins)
    if header["chain"] is None:
        require(spins <= limits.SIMULATOR_SPINS, "a dense fit of too many spins")
        return None
    order, *flags = header["chain"]
    require(sorted(order) == list(range(spins)), "the order of the chain")
    return Chain(tuple(map(int, order)), *map(bool, flags))


def _chain_of_circuits(entries: Sequence[Entry], spins: int) -> Chain | None:
    """Format 2 does not name its engine. If its circuits form a chain, less is claimed of them."""
    graph = nx.empty_graph(spins)
    for entry in entries:
        # The spins that meet the ancilla between two resets are coupled through it.
        with_ancilla: set[int] = set()
        for block in entry.circuit.blocks:
            if block.kind == "reset":
                nx.add_path(graph, sorted(with_ancilla - {ANCILLA}))
                with_ancilla.clear()
            elif ANCILLA in block.sites:
                with_ancilla.update(block.sites)
            else:
                nx.add_path(graph, block.sites)
    is_branched = any(degree > 2 for _, degree in graph.degree)
    if spins <= WINDOW or (is_branched and spins <= limits.SIMULATOR_SPINS):
        return None
    return Chain(tuple(walk_from_an_end(graph)), graph.number_of_edges() == spins)
