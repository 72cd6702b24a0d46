"""`measure` tells of a device's bias, on devices that are built to hide it."""

import numpy as np
import pennylane as qp
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error

import pennylane_lindblad as qlb
from tests import channel_cases as cases
from tests.channel_cases import X, Y, Z
from tests.chip_cases import misreading

CASE, TIMES = cases.chain(2), [0, 0.5, 1]
OBSERVABLES = [Z(0), 3 * Z(0) @ Z(1) + 2 * qp.I(0), X(1) - 0.5 * Y(0) @ X(1), cases.lower(0)]


def true_errors(found, case=CASE, observables=OBSERVABLES):
    matrices = [qp.matrix(op, range(case.spins)) for op in observables]
    return np.abs(found.expect - np.einsum("oij,tji->ot", matrices, case.exact(found.times)))


def after(gate, noise):
    model = qp.NoiseModel({qp.noise.op_eq(gate): lambda op, **_: noise(op.wires[-1])})
    return qp.add_noise(qp.device("default.mixed"), model)


def noisy_aer():
    noise = NoiseModel()
    noise.add_all_qubit_quantum_error(depolarizing_error(0.05, 2), "cx")
    return noise


DEVICES = {
    # A circuit followed by its inverse would not show this one.
    "coherent": lambda: after(qp.CNOT, lambda wire: qp.RX(0.1, wire)),
    "damping": lambda: after(qp.RY, lambda wire: qp.AmplitudeDamping(0.02, wire)),
    "misreading": misreading,
    "Aer's backend": lambda: AerSimulator(noise_model=noisy_aer()),
    "Aer's device": lambda: qp.device("qiskit.aer", wires=3, noise_model=noisy_aer()),
}


@pytest.mark.parametrize("name", DEVICES)
def test_the_bias_is_in_expect_error_and_is_warned_of(name):
    shots = 20_000 if "Aer" in name else None
    with pytest.warns(qlb.AccuracyWarning, match="may miss tol=0.01.*device's bias") as caught:
        found = CASE.compress(times=TIMES).measure(
            OBSERVABLES, device=DEVICES[name](), shots=shots, seed=0
        )
    assert np.all(true_errors(found) <= found.expect_error + 2 * found.stderr)
    assert found.expect_error.max() < 4 * true_errors(found).max()
    assert found.message == str(caught[-1].message) and "device" in found._repr_html_()


@pytest.mark.filterwarnings("ignore::pennylane_lindblad.AccuracyWarning")
@given(st.integers(0, 10**6))
def test_expect_error_covers_random_models_on_random_noise(seed):
    rng = np.random.default_rng(seed)
    a, b, c, rate = rng.uniform(0.1, 1, 4)
    case = cases.Case(2, a * X(0) @ Y(1) + b * Z(0) + c * X(1), cases.decay(2, rate), "01", 1)
    device = after(qp.CNOT, lambda wire: qp.Rot(*np.full(3, 0.1 * a), wire))
    found = case.compress(tol=0.03).measure(OBSERVABLES, device=device, shots=300, seed=seed)
    assert np.all(true_errors(found, case) <= found.expect_error + 2 * found.stderr)


@pytest.mark.parametrize("name", ["default.mixed", "lightning.qubit", "qiskit.aer"])
def test_a_noiseless_device_adds_nothing_however_few_the_shots(name):
    short = CASE.compress(*OBSERVABLES, times=TIMES)
    found = short.measure(OBSERVABLES, device=qp.device(name, wires=3), shots=30, seed=0)
    np.testing.assert_allclose(found.expect_error, short.expect_error)
    assert found.message is None and bool(found.job_ids) == (name == "qiskit.aer")


def test_a_fit_that_counts_on_noise_is_biased_without_it():
    short = CASE.compress(noise=cases.depolarising(0.02), times=TIMES, tol=0.02)
    with pytest.warns(qlb.AccuracyWarning, match="device's bias"):
        found = short.measure(OBSERVABLES, device=qp.device("default.mixed"), shots=None)
    assert np.all(true_errors(found) <= found.expect_error)


def test_a_long_chain_is_judged_too_and_a_wide_word_is_unknown(tmp_path):
    wires = [7, 2, 9, 0, 4, 11, 1, 8, 3, 10, 5, 6]
    bonds = sum(Z(a) @ Z(b) for a, b in zip(wires, wires[1:], strict=False))
    model = qlb.Lindbladian(bonds + sum(map(X, wires)), wires=range(12))
    qlb.compress(model, "0" * 12, [0, 0.3], tol=0.02).save(tmp_path / "chain.npz")
    overturn = qp.NoiseModel({qp.noise.op_eq(qp.CNOT): lambda op, **_: qp.RX(0.1, op.wires[1])})
    device = qp.add_noise(qp.device("default.qubit"), overturn)
    observables = [Y(4), Z(0) @ Y(11), Z(7) @ Z(6)]
    with pytest.warns(qlb.AccuracyWarning, match="device's bias"):
        found = qlb.load(tmp_path / "chain.npz").measure(observables, device=device, shots=None)

    @qp.qnode(qp.device("lightning.qubit"))
    def converged():
        qp.TrotterProduct(bonds + sum(map(X, wires)), -0.3, n=10, order=4)
        return [qp.expval(op) for op in observables[:2]]

    miss = np.abs(found.expect[:2, -1] - converged())
    assert np.all(miss <= found.expect_error[:2, -1]) and miss.max() > 0.04
    assert (
        np.all(found.expect_error[:2, -1] < miss + 0.05) and np.isinf(found.expect_error[2]).all()
    )
