"""The sum of a run's errors, against cases in which the true distance is known."""

import types

import numpy as np
import pytest

from pennylane_lindblad.variational.stepping.control import ErrorBudget, trace_shift


def step(defect, gain):
    return types.SimpleNamespace(defect=np.float64(defect), log_gain=np.log(gain))


def test_an_old_error_grows_with_the_norm():
    """ψ is off by 0.01 at the norm 0.25. Once the norm is 1, the density matrix is off by 0.01."""
    budget = ErrorBudget(np.float64(0.25)).after(step(0.01, 1.0)).after(step(0.0, 4.0))
    assert 0.01 <= budget.error() <= 0.012


def test_an_old_error_is_kept_when_the_norm_falls():
    budget = ErrorBudget(np.float64(1.0)).after(step(0.01, 1.0)).after(step(0.0, 0.25))
    assert 0.01 <= budget.error() <= 0.012


def test_the_trace_shift_is_how_far_scaling_moves_the_traceless_part():
    unit = np.array([0.8, 0.0, 0.36, 0.48])
    norm = 0.95
    coeffs = norm * unit
    scaled = coeffs / (coeffs[0] * 2**0.5)
    expected = np.linalg.norm((scaled - coeffs)[1:])
    assert trace_shift(np.float64(norm), unit[0], 1) == pytest.approx(expected)
