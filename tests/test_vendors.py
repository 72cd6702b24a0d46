"""Braket's local simulator, and IonQ's device with a mock in the place of its service.

`make vendors` runs these in their own environment, with our dependencies at their lower bounds.
"""

import functools

import jax
import numpy as np
import pennylane as qp
import pytest
import qutip

import pennylane_lindblad as qlb

ionq = pytest.importorskip("pennylane_ionq.device")
braket = pytest.importorskip("braket.devices")

VENDORS = "braket.local.qubit", "ionq.simulator"
TIMES = [0, 0.5]
SHOTS = 4000


def model(spins):
    return qlb.Lindbladian(qlb.models.ising(spins), qlb.models.decay(spins, 0.5))


def matrix(op, spins):
    return qutip.Qobj(qp.matrix(op, range(spins)))


def exact(spins, observables, early=None):
    start = qutip.fock_dm(2**spins, 0)
    jumps = [matrix(jump, spins) for jump in qlb.models.decay(spins, 0.5)]
    generator = qutip.liouvillian(matrix(qlb.models.ising(spins), spins), jumps)
    start = qutip.operator_to_vector(matrix(early, spins) * start if early else start)
    states = [qutip.vector_to_operator((t * generator).expm() * start) for t in TIMES]
    return np.array([[(matrix(op, spins) * own).tr() for own in states] for op in observables])


@functools.cache
def fitted():
    return qlb.compress(model(3), "000", TIMES, tol=0.03)


@pytest.fixture(autouse=True)
def sent(monkeypatch):
    """For each circuit that reaches either vendor, its gates' names and qubits, and its shots."""
    circuits = []

    def submit(device):
        device.histograms = []
        for entry in device.input.get("circuits", [device.input]):
            gates = [
                (own["gate"], [own[key] for key in ("control", "target") if key in own], own)
                for own in entry["circuit"]
            ]
            circuits.append(([gate[:2] for gate in gates], device.job["shots"]))
            kinds = {"rx": qp.RX, "ry": qp.RY, "rz": qp.RZ}
            operations = [
                qp.CNOT(wires) if name == "cnot" else kinds[name](own["rotation"], wires)
                for name, wires, own in gates
            ]
            # IonQ counts qubit 0 as the lowest bit.
            tape = qp.tape.QuantumScript(operations, [qp.probs(range(device.num_wires)[::-1])])
            chances = qp.device("default.qubit").execute(tape)
            device.histograms.append({str(k): chances[k] for k in np.flatnonzero(chances > 1e-12)})

    def record(circuit, shots):
        gates = [(own.operator.name.lower(), list(own.target)) for own in circuit.instructions]
        circuits.append(([gate for gate in gates if gate[0] != "i"], shots))

    run = braket.LocalSimulator.run

    def spied_run(self, circuit, *args, shots=None, **options):
        record(circuit, shots)
        return run(self, circuit, *args, shots=shots, **options)

    monkeypatch.setattr(ionq.IonQDevice, "_submit_job", submit)
    monkeypatch.setattr(braket.LocalSimulator, "run", spied_run)
    np.random.seed(0)
    return circuits


def assert_counted(resources, sent):
    assert all(gates for gates, _ in sent)
    assert resources.circuits == len(sent)
    assert resources.shots == sum(shots for _, shots in sent)
    assert resources.cnots == max(sum(name == "cnot" for name, _ in gates) for gates, _ in sent)
    used = [{qubit for _, qubits in gates for qubit in qubits} for gates, _ in sent]
    assert resources.wires == max(map(len, used))


def assert_within_errors(found, expected):
    assert np.all(np.abs(found.expect - expected) <= 0.04 + 4 * found.stderr)
    assert np.all(np.abs(found.expect - expected) <= found.expect_error + 4 * found.stderr + 1e-9)


@pytest.mark.filterwarnings("ignore:The measured values may miss")
@pytest.mark.parametrize("name", VENDORS)
@pytest.mark.parametrize("wires", [12, list("abcdefghijkl")], ids=["numbers", "names"])
@pytest.mark.parametrize("mitigation", [None, "readout"])
def test_measure_takes_fresh_ancillas_and_counts_what_it_sends(name, wires, mitigation, sent):
    observables = [qp.Z(0), qp.Y(1) @ qp.Z(2)]
    device, execution = qp.device(name, wires=wires), qlb.Execution(mitigation=mitigation)
    found = fitted().measure(observables, device=device, shots=SHOTS, execution=execution)
    assert_within_errors(found, exact(3, observables))
    assert_counted(found.resources, sent)
    assert found.resources.cnots == fitted().cnots[-1]
    assert found.resources.wires == 3 + fitted().resources.resets


@pytest.mark.parametrize("name", VENDORS)
@pytest.mark.parametrize("wires", [3, 4])
def test_too_few_wires_are_refused_with_the_number_that_it_takes(name, wires, sent):
    needed = 3 + fitted().resources.resets
    with pytest.raises(ValueError, match=f"cannot reset.*needs {needed} wires, and it has {wires}"):
        fitted().measure([qp.Z(0)], device=qp.device(name, wires=wires), shots=SHOTS)
    assert not sent


@pytest.mark.parametrize("name", VENDORS)
def test_counts(name, sent):
    first, last = fitted().counts(device=qp.device(name, wires=12), shots=SHOTS)
    assert first == {"000": SHOTS} and all(gates for gates, _ in sent)
    z = sum(count * (1 - 2 * int(bits[0])) for bits, count in last.items()) / SHOTS
    assert z == pytest.approx(exact(3, [qp.Z(0)])[0, -1].real, abs=0.1)


@pytest.mark.filterwarnings("ignore:The measured values may miss")
@pytest.mark.parametrize("name", VENDORS)
def test_correlation(name, sent):
    plan = qlb.trotter(model(2), "00", TIMES, tol=0.05)
    found = plan.correlation(qp.Y(0), qp.X(0), device=qp.device(name, wires=13), shots=SHOTS)
    assert_within_errors(found, exact(2, [qp.Y(0)], qp.X(0)))
    assert_counted(found.resources, sent)


@pytest.mark.filterwarnings("ignore:The measured values may miss")
@pytest.mark.parametrize("name", VENDORS)
def test_a_qnode_and_its_gradient_on_lindblad_remote(name, sent):
    def circuit(angle):
        qp.RY(angle, 0)
        qlb.evolve(model(2), TIMES[-1], tol=0.05)
        return qp.expval(qp.Z(0))

    device = qp.device("lindblad.remote", device=qp.device(name, wires=12))
    found = jax.value_and_grad(qp.QNode(circuit, device, shots=SHOTS))(1.0)
    expected = jax.value_and_grad(qp.QNode(circuit, qp.device("lindblad.exact")))(1.0)
    np.testing.assert_allclose(found, expected, atol=0.1)
    assert_counted(device.results[0].resources, sent)
    assert_within_errors(device.results[0], float(expected[0]))


@pytest.mark.parametrize("name", VENDORS)
def test_solve(name, sent):
    qubit = qlb.Lindbladian(qp.X(0), qlb.models.decay(1, 0.5))
    device = qp.device(name, wires=["a", "b", "c"])
    result = qlb.solve(qubit, "0", [0, 0.3], qp.Z(0), tol=0.1, device=device, shots=20_000, seed=0)
    jump = 0.5**0.5 * qutip.sigmam()
    start = qutip.basis(2, 0)
    expected = qutip.mesolve(qutip.sigmax(), start, [0, 0.3], [jump], e_ops=[qutip.sigmaz()])
    assert result.expect[0, -1] == pytest.approx(expected.expect[0][-1], abs=0.1)
    assert all(gates for gates, _ in sent)
    assert (result.resources.circuits, result.resources.shots) == (len(sent), 20_000 * len(sent))


def test_folding_is_refused_where_barriers_are_dropped(sent):
    device, execution = qp.device("ionq.simulator", wires=12), qlb.Execution(mitigation="zne")
    with pytest.raises(ValueError, match="drops barriers"):
        fitted().measure([qp.Z(0)], device=device, shots=SHOTS, execution=execution)
    assert not sent


def test_a_dry_run_is_no_result():
    device = qp.device("ionq.simulator", wires=12, dry_run=True)
    with pytest.raises(RuntimeError, match="returned no values"):
        fitted().measure([qp.Z(0)], device=device, shots=SHOTS)


def test_the_other_dependencies_serve_at_their_lower_bounds():
    """QuTiP's forms, a gradient through both devices, a fitted step, a steady chain and a plot."""
    drive = qutip.QobjEvo([[qutip.sigmax(), lambda t: 2 * t]])
    result = qlb.solve(qlb.Lindbladian(drive), "0", [0, 1], qutip.sigmaz(), method=qlb.VTC())
    assert result.expect[0, -1] == pytest.approx(np.cos(2), abs=1e-2)
    assert result.plot().get_xlabel() == "time"

    def circuit(rate):
        qlb.evolve(qlb.Lindbladian(None, qlb.models.decay(1, rate)), 1.0)
        return qp.expval(qp.Z(0))

    for name in ("lindblad.mixed", "lindblad.variational"):
        slope = jax.grad(qp.QNode(circuit, qp.device(name, wires=1)))(1.0)
        assert slope == pytest.approx(-2 / np.e, abs=2e-2)

    plain, short = (qlb.trotter(model(3), None, [0, 2], fit=fit) for fit in (False, True))
    assert short.cnots[-1] < 0.7 * plain.cnots[-1]
    pumped = qlb.Lindbladian(qp.sum(*map(qp.X, range(11))), qlb.models.decay(11))
    steady = qlb.compress(pumped, "0" * 11, [0, np.inf], qp.Z(5))
    assert steady.expect[0, -1] == pytest.approx(-1 / 9, abs=1e-2)
