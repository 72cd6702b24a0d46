"""The simulator in plain JAX computes what the native loops do, and takes over from them."""

import jax
import numpy as np
import pennylane as qp
import pytest

import pennylane_lindblad as qlb
from pennylane_lindblad.model.reading.states import to_superstate
from pennylane_lindblad.variational.simulator import kernel, plain
from pennylane_lindblad.variational.simulator.estimator import Simulator
from pennylane_lindblad.variational.simulator.native import convention
from tests import reference as ref


def ring(spins):
    return qlb.Lindbladian(qlb.models.ising(spins), qlb.models.decay(spins, 0.5))


def complex_circuit(angles):
    for wire in range(4):
        qp.RX(angles[wire], wire)
    qp.Toffoli([0, 1, 3])
    qp.RY(0.3, 2)
    qp.IsingZZ(2 * angles[0], [1, 2])


@pytest.mark.parametrize(
    ("spins", "build"),
    [
        (2, lambda: qlb.TrotterAnsatz(ring(2), 2)),
        (5, lambda: qlb.TrotterAnsatz(ring(5), 1)),
        (2, lambda: qlb.BrickAnsatz(ring(2))),
        (2, lambda: qlb.CircuitAnsatz(ring(2), complex_circuit, np.zeros(4))),
    ],
    ids=["layers", "two lanes", "bricks", "complex"],
)
def test_each_loop_is_the_native_one(spins, build):
    rng = np.random.default_rng(0)
    model = ring(spins)
    with jax.enable_x64():
        start = to_superstate("+" + "0" * (spins - 1), model.space)
        simulator = Simulator.build(model.liouvillian(), start, build())
        circuit, table = simulator.circuit, simulator.table
        arguments = circuit.program, circuit.bind(rng.normal(size=circuit.width))
        final = kernel.state(*arguments, circuit.initial)
        vector = rng.normal(size=len(final))
        for name, given in {
            "state": (*arguments, circuit.initial),
            "tangents": (*arguments, circuit.initial),
            "vjp": (*arguments, final, vector),
            "apply_liouvillian": (table, rng.normal(size=len(table.masks)), vector),
        }.items():
            native, own = (getattr(module, name)(*given) for module in (kernel, plain))
            assert np.abs(native).max() > 0.01
            np.testing.assert_allclose(own, native, atol=1e-12, err_msg=name)
        block = kernel.tangents(*arguments, circuit.initial)
        given = circuit.program, block, vector, rng.random(circuit.width) < 0.7
        for own, native in zip(plain.geometry(*given), kernel.geometry(*given), strict=True):
            np.testing.assert_allclose(own, native, atol=1e-10)


@pytest.fixture
def unknown_jaxlib(monkeypatch):
    monkeypatch.setattr(convention, "KNOWN_VERSIONS", ())
    monkeypatch.setattr(kernel, "_run", None)
    kernel.is_native.cache_clear()
    jax.clear_caches()
    yield
    kernel.is_native.cache_clear()
    jax.clear_caches()


def test_it_takes_over_with_one_warning(unknown_jaxlib):
    with pytest.warns(RuntimeWarning, match="runs in plain JAX") as caught:
        result = qlb.solve(ring(2), "00", [0, 1])

        def decayed(rate):
            model = qlb.Lindbladian(None, qlb.models.decay(1, rate))
            ansatz = qlb.BrickAnsatz(qlb.Lindbladian(qp.X(0)))
            return qlb.solve(model, "+", [0, 1], qp.Z(0), ansatz=ansatz, tol=1e-3).expect[0, -1]

        slope = jax.grad(decayed)(1.0)
    assert len(caught) == 1
    assert np.all(ref.distance(result.states, ref.ising_states(2, [0, 1])) <= result.error + 1e-9)
    assert slope == pytest.approx(-1 / np.e, abs=1e-2)
