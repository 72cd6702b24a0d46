"""Undoing read-out errors, against the confusion matrix written out."""

import numpy as np

from pennylane_lindblad.execution.readout_errors import ReadoutErrors


def test_rescored_outcomes_have_the_means_of_the_true_ones():
    rng = np.random.default_rng(0)
    rates = np.array([[0.03, 0.12], [0.2, 0.05]])
    confusion = np.kron(*([[1 - up, down], [up, 1 - down]] for up, down in rates))
    true = rng.dirichlet(np.ones(4))
    scores = rng.normal(size=(3, 4))
    errors = ReadoutErrors(rates, None, (0, 1))
    np.testing.assert_allclose(errors.rescore(scores) @ confusion @ true, scores @ true)
    np.testing.assert_allclose(errors.correct(confusion @ true), true)
