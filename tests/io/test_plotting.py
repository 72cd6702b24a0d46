"""What `Result.plot` draws."""

import dataclasses

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pennylane as qp
import pytest

import pennylane_lindblad as qlb

TIMES = np.linspace(1, 3, 9)
MODEL = qlb.Lindbladian(qp.Z(0), qlb.models.decay(1))


@pytest.fixture(autouse=True)
def figures():
    plt.switch_backend("Agg")
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def result():
    return qlb.solve(MODEL, "+", TIMES, [3 * qp.Z(0), qlb.models.lowering(0)])


def band(ax, index):
    points = ax.collections[index].get_paths()[0].vertices
    heights = [points[points[:, 0] == t, 1] for t in TIMES]
    return np.array([(height.min(), height.max()) for height in heights]).T


def test_the_band_holds_the_exact_curve(result):
    ax = result.plot()
    t = TIMES - 1
    coherence = np.exp(-2j * t - t / 2) / 2
    exact = [3 * np.exp(-t) - 3, coherence.real, coherence.imag]
    drawn = [result.expect[0].real, result.expect[1].real, result.expect[1].imag]
    assert [line.get_label()[:2] for line in ax.lines] == ["3 ", "Re", "Im"]
    for index, line in enumerate(ax.lines):
        low, high = band(ax, index)
        np.testing.assert_array_equal(line.get_xydata().T, [TIMES, drawn[index]])
        assert np.all((low <= exact[index]) & (exact[index] <= high))


def test_sampling_errors_widen_the_band(result):
    noisy = dataclasses.replace(result, stderr=result.stderr + 0.1)
    low, high = band(noisy.plot(0), 0)
    np.testing.assert_allclose((high - low) / 2, 3 * 2**0.5 * result.error + 0.2)


def test_panels_on_given_axes(result):
    ansatz = qlb.TrotterAnsatz(MODEL, 2, starts=[0, 0.5])
    with pytest.warns(qlb.AccuracyWarning):
        late = qlb.solve(MODEL, "+", TIMES, qp.X(0), ansatz=ansatz, tol=1e-6, method=qlb.TDVA(0.1))
    _, grid = plt.subplots(3)
    values, error, growth = late.plot(error=True, growth=True, ax=grid)
    assert len(plt.get_fignums()) == 1 and values is grid[0]
    assert values.get_title("right") == "not converged"
    np.testing.assert_array_equal(error.lines[0].get_ydata(), late.error)
    assert set(error.lines[1].get_ydata()) == {1e-6}
    counts = [ansatz.starts.count(0), ansatz.num_params, ansatz.num_params]
    np.testing.assert_array_equal(growth.lines[0].get_xydata().T, [[1, 1.5, 3], counts])


def test_labels_stay_text_and_settings_stay_as_they_were(result):
    before = dict(matplotlib.rcParams)
    ax = result.plot([0, 0], labels=["_hidden", r"$\nonsense{$"])
    ax.figure.canvas.draw()
    shown = [text.get_text().strip("\N{ZERO WIDTH SPACE}") for text in ax.legend().get_texts()]
    assert shown == ["_hidden", r"\$\nonsense{\$"]
    assert dict(matplotlib.rcParams) == before


def test_results_with_little_to_draw():
    assert qlb.solve(MODEL, "+", TIMES).plot().get_ylabel() == "error"
    assert qlb.solve(MODEL, "+", [0], qp.X(0)).plot().lines[0].get_marker() == "o"
    parts = qlb.solve_adjoint(MODEL, qlb.models.lowering(0), TIMES)
    assert len(parts.plot(growth=True).lines) == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rows": 2}, "rows has 2"),
        ({"rows": "Z"}, "rows must be"),
        ({"labels": ["one"]}, "labels has 1"),
        ({"ax": "left"}, "ax must be"),
        ({"ax": []}, "ax must hold"),
    ],
)
def test_bad_options_open_no_figure(result, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        result.plot(**options)
    assert not plt.get_fignums()
