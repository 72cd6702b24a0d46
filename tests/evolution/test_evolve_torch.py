"""`evolve` with tensors of Torch, which an optimiser changes in place."""

import numpy as np
import pennylane as qp
import pytest
import torch
from torch.autograd import forward_ad

import pennylane_lindblad as qlb
from tests.evolution_cases import X, Z
from tests.reference import lower


def parameter(value):
    return torch.nn.Parameter(torch.tensor(value, dtype=torch.float64))


def evolving(model_of, name="lindblad.mixed"):
    @qp.qnode(qp.device(name, wires=1))
    def circuit(*args):
        qlb.evolve(model_of(*args), 1.0)
        return qp.expval(Z(0))

    return circuit


def turning(a):
    """⟨Z⟩ = cos 2a."""
    return qlb.Lindbladian(a * X(0))


def pulsed(a):
    return qlb.Lindbladian(qp.pulse.constant * X(0), params=[a])


def stock_field(a):
    return qlb.Lindbladian(qlb.models.ising(1, field=a))


def decaying(a):
    """⟨Z⟩ = 2 exp(−a) − 1."""
    return qlb.Lindbladian(None, iter([lower(0)]), rates=a)


def stock_decay(a):
    return qlb.Lindbladian(None, qlb.models.thermal(1, a, occupation=0))


@pytest.mark.parametrize("build", [turning, pulsed, stock_field, decaying, stock_decay])
def test_a_model_that_is_built_once_follows_its_tensor(build):
    a = parameter(0.3)
    model = build(a)
    circuit = evolving(lambda: model)
    optimiser = torch.optim.SGD([a], lr=0.1)
    for _ in range(3):
        exact = 2 * torch.exp(-a) - 1 if build in (decaying, stock_decay) else torch.cos(2 * a)
        (slope,) = torch.autograd.grad(exact, a)
        optimiser.zero_grad()
        value = circuit()
        value.backward()
        assert torch.allclose(value, exact) and torch.allclose(a.grad, slope)
        optimiser.step()


def test_a_tensor_that_is_not_trained_is_followed_too():
    a = torch.tensor(0.3)
    model = turning(a)
    a += 0.2
    assert evolving(lambda: model)().item() == pytest.approx(np.cos(1))


def test_the_entries_of_a_changed_tensor_are_refused_by_name():
    a = parameter([0.3])
    model = qlb.Lindbladian(qp.dot(a, [qp.X(0)]))
    with torch.no_grad():
        a += 1
    with pytest.raises(ValueError, match="tensor has changed"):
        qlb.evolve(model, 1)


@pytest.mark.parametrize("build", [turning, stock_decay])
def test_a_value_that_was_computed_from_a_changed_tensor_is_refused(build):
    a = parameter(0.3)
    model = build(a**2)
    with torch.no_grad():
        a += 1
    with pytest.raises(ValueError, match="tensor has changed"):
        qlb.evolve(model, 1)


def test_a_function_of_time_cannot_hide_a_trainable_tensor():
    a = parameter(0.3)
    circuit = evolving(
        lambda rate: qlb.Lindbladian([(X(0), lambda t: a * np.cos(t))], [lower(0)], rates=rate)
    )
    for rate in 0.5, parameter(0.5):
        with pytest.raises(TypeError, match="derivative would be lost"):
            circuit(rate)


@pytest.mark.parametrize("name", ["lindblad.mixed", "default.mixed"])
def test_forward_mode(name):
    with forward_ad.dual_level():
        rate = forward_ad.make_dual(*torch.tensor([0.5, 1], dtype=torch.float64))
        tangent = forward_ad.unpack_dual(evolving(decaying, name)(rate)).tangent
    assert tangent.item() == pytest.approx(-2 * np.exp(-0.5))


def test_second_derivatives():
    second = torch.autograd.functional.hessian(evolving(decaying), parameter(0.0))
    assert second.item() == pytest.approx(2)


def test_torchs_functional_transforms_are_refused_by_name():
    circuit = evolving(decaying)
    with pytest.raises(TypeError, match="torch.func"):
        torch.func.grad(circuit)(torch.tensor(0.5))
    with pytest.raises(TypeError, match="vectorize"):
        torch.autograd.functional.jacobian(circuit, torch.tensor(0.5), vectorize=True)


@pytest.mark.parametrize("name", ["lindblad.mixed", "default.mixed", "lindblad.variational"])
def test_a_layer_whose_tensors_are_all_in_the_model_gives_a_tensor_without_gradients(name):
    @qp.qnode(qp.device(name, wires=1))
    def circuit(inputs, rate):
        qlb.evolve(qlb.Lindbladian(inputs[0] * Z(0), qlb.models.decay(1, rate)), 1.0)
        return qp.expval(Z(0))

    layer = qp.qnn.TorchLayer(circuit, {"rate": ()}, {"rate": torch.tensor(0.5)})
    with torch.no_grad():
        assert layer(torch.ones(1)).item() == pytest.approx(2 * np.exp(-0.5) - 1, abs=0.01)
