"""Circuits that grow from a device's own numbers, with the simulator out of reach."""

import numpy as np
import pennylane as qp
import pytest

import pennylane_lindblad as qlb
from pennylane_lindblad.variational.simulator import kernel, tables
from tests import reference

TIMES = [0, 0.15, 0.3]


def grown(monkeypatch, spins, times=TIMES, budget=None, **options):
    """The result, and its true distance. `states` takes the simulator, so it is read last."""
    execution = qlb.Execution(growth="device" if spins < 7 else None, max_circuits=budget)
    options |= {"device": qp.device("lightning.qubit"), "execution": execution}
    with monkeypatch.context() as patch:
        patch.delattr(kernel, "_run")
        patch.delattr(tables, "tabulate_ansatz")
        result = qlb.solve(reference.ising(spins), "0" * spins, times, [qp.Z(0)], **options)
    exact = reference.ising_states(spins, times)[: len(result.times)]
    return result, reference.distance(result.states, exact)


@pytest.mark.parametrize(("spins", "tol"), [(2, 0.01), (3, 0.05), (7, 0.05)])
def test_a_circuit_grows_to_meet_its_tolerance(monkeypatch, spins, tol):
    result, distance = grown(monkeypatch, spins, tol=tol)
    assert result.converged and not result.planned and max(result.ansatz.starts) > 0
    assert np.all(distance <= result.error)


def test_it_grows_under_shot_noise(monkeypatch):
    with pytest.warns(qlb.AccuracyWarning, match="Sampling noise"):
        result, distance = grown(monkeypatch, 2, [0, 0.3, 0.6], tol=0.05, shots=10_000, seed=0)
    assert max(result.ansatz.starts) > 0 and distance.max() < 0.12
    assert np.all(distance <= result.error)


@pytest.mark.parametrize(("name", "most"), [("max_params", 6), ("max_cnots", 6)])
def test_growth_keeps_to_the_budgets_of_the_circuit(monkeypatch, name, most):
    with pytest.warns(qlb.AccuracyWarning, match=name):
        result, distance = grown(monkeypatch, 3, tol=0.02, **{name: most})
    size = result.resources.parameters if name == "max_params" else result.resources.cnots
    assert size <= most and np.all(distance <= result.error)


def test_its_circuits_count_and_a_checkpoint_goes_on(monkeypatch, tmp_path):
    whole, _ = grown(monkeypatch, 2)
    budget = whole.resources.circuits * 3 // 4
    with pytest.warns(qlb.AccuracyWarning, match="max_circuits"):
        part, _ = grown(monkeypatch, 2, budget=budget, checkpoint=tmp_path / "run")
    resumed, _ = grown(monkeypatch, 2, checkpoint=tmp_path / "run")
    assert part.resources.circuits <= budget and resumed.ansatz == whole.ansatz
    np.testing.assert_allclose(resumed.params, whole.params, atol=1e-8)

    execution = qlb.Execution(growth="device")
    forecast = qlb.forecast(reference.ising(2), "00", TIMES, [qp.Z(0)], execution=execution)
    assert forecast.circuits == pytest.approx(whole.resources.circuits, rel=0.2)


def test_an_unknown_source_of_growth_is_refused():
    with pytest.raises(ValueError, match="growth must be one of 'simulator', 'device'"):
        qlb.Execution(growth="chip")
