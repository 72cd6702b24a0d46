"""Beside Catalyst, which needs JAX 0.7.1. `make catalyst` runs these in their own environment."""

import jax
import numpy as np
import pennylane as qp
import pytest

import pennylane_lindblad as qlb

pytest.importorskip("catalyst")

MODEL = qlb.Lindbladian(qlb.models.ising(2), qlb.models.decay(2, 0.5))
DEVICE = qp.device("lightning.qubit", wires=4)


@pytest.fixture(scope="module")
def result():
    return qlb.solve(MODEL, "00", [0, 1], qp.Z(0))


@pytest.mark.parametrize("method", [qlb.TDVA(), qlb.VTC()], ids=["TDVA", "VTC"])
def test_a_solve(method):
    model = qlb.Lindbladian([(qp.X(0), lambda t: 2 * t)])
    found = qlb.solve(model, "0", [0, 1], qp.Z(0), method=method).expect[0, -1]
    assert found == pytest.approx(np.cos(2), abs=1e-2)


def test_gradients():
    def build(rate):
        return qlb.Lindbladian(None, qlb.models.decay(1), rate)

    def final(rate):
        return qlb.solve(build(rate), "0", [0, 1], qp.Z(0), ansatz=ansatz).expect[0, -1]

    ansatz = qlb.TrotterAnsatz(build(1.0), 2)
    slopes = jax.jit(jax.grad(final))(1.0), qlb.gradient(build, 1.0, "0", [0, 1], qp.Z(0))[1]
    np.testing.assert_allclose(slopes, -2 / np.e, atol=1e-2)


@pytest.mark.parametrize("capture", [False, True])
def test_a_template_under_qjit(result, capture):
    @qp.qjit(capture=capture)
    @qp.qnode(DEVICE)
    def circuit():
        result.template(-1)
        return qp.state()

    amplitudes = np.asarray(circuit())
    assert amplitudes[12] / amplitudes[0] == pytest.approx(result.expect[0, -1], abs=1e-10)


@pytest.mark.parametrize("capture", [False, True])
def test_traced_parameters_under_qjit(capture):
    ansatz = qlb.TrotterAnsatz(MODEL, 2)

    @qp.qnode(DEVICE)
    def circuit(params):
        qlb.SuperstatePrep(MODEL, "0+")
        qlb.AnsatzLayers(params, ansatz, state="0+")
        return qp.state()

    params = np.linspace(0.1, 0.5, ansatz.num_params)
    expected = circuit(params)
    np.testing.assert_allclose(qp.qjit(circuit, capture=capture)(params), expected, atol=1e-10)


def decaying(**options):
    @qp.qnode(DEVICE)
    def circuit(rate=0.5):
        qlb.evolve(qlb.Lindbladian(None, qlb.models.decay(1, rate)), 1, ancillas=[1], **options)
        return qp.expval(qp.Z(0))

    return qp.qjit(circuit)


def test_an_evolution_under_qjit_takes_plain_numbers_and_no_reset():
    assert decaying(reset=False)() == pytest.approx(2 * np.exp(-0.5) - 1)
    refusal = "Under qp.qjit, an evolution takes no traced model"
    with pytest.raises(TypeError, match=refusal):
        decaying(reset=False, steps=1)(0.5)
    with pytest.raises(TypeError, match=refusal):
        decaying()()


def test_the_exact_device_runs_on_this_jax():
    @qp.qnode(qp.device("lindblad.exact"))
    def circuit(height):
        qlb.evolve(qlb.Lindbladian([(qp.X(0), lambda t: height * jax.numpy.cos(t))]), 1.0)
        return qp.expval(qp.Z(0))

    area = 2 * np.sin(1)
    slope = jax.jit(jax.grad(circuit))(0.5)
    assert slope == pytest.approx(-area * np.sin(area / 2), abs=1e-5)
