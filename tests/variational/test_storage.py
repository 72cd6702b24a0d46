"""Saved results come back whole, and bad files get a clear error."""

import dataclasses
import io
import json
import os
import pathlib
import tracemalloc
import zipfile

import jax
import numpy as np
import pennylane as qp
import pytest

import pennylane_lindblad as qlb
from tests.reference import distance, evolve, lower, superstate

FORMAT_1 = pathlib.Path(__file__).parents[1] / "data" / "format_1.npz"
"""Written once, by the first release. Never write it again: old files must keep opening."""
TIMES = np.linspace(0, 1, 4)


def qubit():
    return qlb.Lindbladian(qp.X(0), lower(0), 0.5)


@pytest.fixture(scope="module")
def result():
    return qlb.solve(qubit(), "0", TIMES, [qp.Z(0), lower(0)])


@pytest.fixture
def saved(result, tmp_path):
    result.save(tmp_path / "result.npz")
    return tmp_path / "result.npz"


def prepared(template):
    device = qp.device("lightning.qubit", wires=sorted(template.wires))
    return qp.execute([qp.tape.QuantumScript([template], [qp.state()])], device)[0]


def assert_same(loaded, original):
    for field in dataclasses.fields(original):
        ours, theirs = getattr(loaded, field.name), getattr(original, field.name)
        if field.name == "parts":
            for pair in zip(ours, theirs, strict=True):
                assert_same(*pair)
        elif field.metadata.get("static"):
            assert ours == theirs, field.name
        else:
            for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
                np.testing.assert_array_equal(a, b, err_msg=field.name, strict=True)
    np.testing.assert_array_equal(loaded.states, original.states)
    assert loaded.resources == original.resources
    assert repr(loaded) == repr(original)
    if not original.parts:
        np.testing.assert_array_equal(
            prepared(loaded.template(-1)), prepared(original.template(-1))
        )


def stopped_early():
    with pytest.warns(qlb.AccuracyWarning):
        return qlb.solve(qubit(), "0", TIMES, qp.Z(0), max_steps=1)


def sampled():
    options = {"ansatz": qlb.TrotterAnsatz(qubit(), 2), "method": qlb.TDVA(dt=0.1), "tol": 10}
    device = qp.device("lightning.qubit")
    return qlb.solve(qubit(), "0", [0, 0.1], qp.X(0), device=device, shots=500, seed=1, **options)


KINDS = {
    "complex values": lambda: qlb.solve(qubit(), "+", TIMES, [qp.Z(0), lower(0)]),
    "one time, no observables": lambda: qlb.solve(qubit(), "0", [3.0]),
    "three levels": lambda: qlb.solve(qlb.Lindbladian(None, np.eye(3, k=1)), "2", TIMES, np.eye(3)),
    "two parts": lambda: qlb.solve_adjoint(qubit(), lower(0), TIMES, ["0", "+"]),
    "stopped early": stopped_early,
    "on a device": sampled,
}


@pytest.mark.parametrize("kind", KINDS)
def test_round_trip(kind, tmp_path):
    original = KINDS[kind]()
    original.save(tmp_path / "any name")
    assert os.listdir(tmp_path) == ["any name"]
    assert_same(qlb.load(str(tmp_path / "any name")), original)
    with np.load(tmp_path / "any name", allow_pickle=False) as arrays:
        np.testing.assert_array_equal(arrays["expect"], original.expect)


@pytest.mark.parametrize(
    "wire", ["α β", -7, 2**70, 1.5, 2j, b"\xff", ("row", (1, np.int64(2))), frozenset({1, "a"})]
)
def test_wire_labels_keep_their_type(wire, tmp_path):
    qlb.solve(qlb.Lindbladian(qp.X([wire])), "0", [0]).save(tmp_path / "r")
    (loaded,) = qlb.load(tmp_path / "r")._space.wires
    assert loaded == wire and type(loaded) is type(wire)


def test_format_1_opens_whole():
    loaded = qlb.load(FORMAT_1)
    hamiltonian = qp.Z(0) @ qp.Z(1) + qp.X(0) + qp.X(1)
    start = qp.matrix(lower(0), wire_order=[0, 1])
    exact = evolve(hamiltonian, [0.5 * lower(0)], start, [1, 1.25, 1.5], 2, adjoint=True)
    error = distance(loaded.states, exact) / np.linalg.norm(start)

    np.testing.assert_array_equal(loaded.times, [1, 1.25, 1.5])
    assert np.all(error <= loaded.error) and loaded.error.max() < loaded.tol == 0.05
    np.testing.assert_allclose(loaded.expect, loaded.states[:, [0, 3], [0, 3]].T, atol=1e-12)
    np.testing.assert_allclose(loaded.norms, np.linalg.norm(loaded.states, axis=(1, 2)))
    assert not loaded.stderr.any() and loaded.converged and loaded.message is None
    assert loaded.labels == ("00", "11") and "['a', ('b', 1)]" in repr(loaded)
    assert loaded.ansatz.dampings and set(loaded.ansatz.starts) == {0, 0.125}
    assert loaded.resources.parameters == loaded.params.shape[1]
    for part in loaded.parts:
        np.testing.assert_allclose(
            prepared(part.template(2)), superstate(part.states[2]), atol=1e-9
        )


def test_a_failed_save_leaves_the_old_file(result, saved, monkeypatch):
    def fill_the_disk(file, **arrays):
        file.write(b"PK")
        raise OSError("No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(np, "savez", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        result.save(saved)
    assert saved.read_bytes() == before and os.listdir(saved.parent) == [saved.name]


def test_save_follows_a_link_and_keeps_the_mode(result, saved):
    saved.chmod(0o600)
    link = saved.with_name("link")
    link.symlink_to(saved)
    dataclasses.replace(result, tol=0.5).save(link)
    assert link.is_symlink() and qlb.load(saved).tol == 0.5 and saved.stat().st_mode & 0o77 == 0


def test_bad_paths_and_batches(result, tmp_path):
    for path in (tmp_path, tmp_path / "missing" / "r.npz"):
        with pytest.raises(ValueError, match="path .* cannot be written"):
            result.save(path)
    with pytest.raises(TypeError, match="path must be"):
        qlb.load(3)
    with pytest.raises(FileNotFoundError):
        qlb.load(tmp_path / "missing.npz")
    with pytest.raises(ValueError, match="one concrete result"):
        jax.tree.map(lambda leaf: np.stack([leaf, leaf]), result).save(tmp_path / "r")


def test_cut_off_files(saved):
    data = saved.read_bytes()
    for size in [0, 2, *range(4, len(data), 97), len(data) - 1]:
        saved.write_bytes(data[:size])
        with pytest.raises(ValueError, match="cut off"):
            qlb.load(saved)


def test_a_changed_byte_never_changes_the_result(result, saved):
    data = saved.read_bytes()
    for place in range(0, len(data), 7):
        saved.write_bytes(data[:place] + bytes([data[place] ^ 0x51]) + data[place + 1 :])
        try:
            leaves = jax.tree.leaves(qlb.load(saved))
        except ValueError as error:
            assert "cannot be used" in str(error)
        else:
            assert all(map(np.array_equal, leaves, jax.tree.leaves(result)))


@pytest.mark.parametrize(
    "write",
    [
        lambda file: file.write(b"t,z\n0,1\n"),
        lambda file: np.save(file, np.ones(3)),
        lambda file: np.savez(file, times=np.ones(3)),
        lambda file: np.savez(file, header=np.ones(3)),
    ],
)
def test_foreign_files(write, tmp_path):
    with open(tmp_path / "other", "wb") as file:
        write(file)
    with pytest.raises(ValueError, match="not a file of pennylane-lindblad"):
        qlb.load(tmp_path / "other")


def rewrite(path, change, save=np.savez):
    with np.load(path) as file:
        arrays = dict(file)
    header = json.loads(arrays.pop("header").tobytes())
    change(header, arrays)
    save(path, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda h, a: h.update(format=99), "newer format 99.*upgrade"),
        (lambda h, a: h.update(kind="checkpoint"), "holds a checkpoint"),
        (lambda h, a: h.pop("tol"), "damaged"),
        (lambda h, a: a.pop("norms"), "damaged"),
        (lambda h, a: a.update(error=a["error"][1:]), "inconsistent.*error has shape"),
        (lambda h, a: a.update(params=a["params"] * 1j), "inconsistent.*params"),
        (lambda h, a: a.update(times=a["times"].astype(object)), "only numbers"),
        (lambda h, a: a.update(initial_0=np.ones(5) / 5**0.5), "inconsistent.*initial state"),
        (lambda h, a: a.update(times=np.zeros((2**40, 0))), "claims the shape"),
        (lambda h, a: h.update(dims=[10**12]), "inconsistent.*subsystems"),
        (lambda h, a: h.update(factors=10**12), "inconsistent.*factors"),
        (lambda h, a: h["ansatz"].update(spins=10**12), "inconsistent.*spins"),
        (lambda h, a: h["ansatz"]["rotations"].append([[0], "X", "I", 999, 1]), "parameter"),
        (lambda h, a: h["ansatz"]["rotations"].append([[1], "X", "I", 0, 1]), "sites"),
        (lambda h, a: h["ansatz"]["rotations"].append([[0], "Q", "I", 0, 1]), "Pauli words"),
    ],
)
def test_inconsistent_files(saved, change, message):
    rewrite(saved, change)
    with pytest.raises(ValueError, match=f"result.npz' cannot be used: .*{message}"):
        qlb.load(saved)


def claim_in_the_array_header(path):
    claim = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        claim, {"descr": "<f8", "fortran_order": False, "shape": (10**8,)}
    )
    with zipfile.ZipFile(path, "a") as file:
        file.writestr("extra.npy", claim.getvalue())


def claim_by_compression(path):
    rewrite(path, lambda h, a: a.update(times=np.zeros(10**6)), np.savez_compressed)


@pytest.mark.parametrize("inflate", [claim_in_the_array_header, claim_by_compression])
def test_a_huge_claim_takes_no_memory(saved, inflate):
    inflate(saved)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="claims"):
            qlb.load(saved)
        assert tracemalloc.get_traced_memory()[1] < 10**6
    finally:
        tracemalloc.stop()
