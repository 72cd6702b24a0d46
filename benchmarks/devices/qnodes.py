"""Random QNodes with `evolve` in them, against QuTiP's values and derivatives.

Run from the checkout as `python -m benchmarks.devices.qnodes [FIRST STOP]`, for a range of seeds.
`tests/devices/qnodes` says what is drawn, and how far the manual allows each number to be off. The
default of 1,000 draws takes most of an hour.
"""

import collections
import sys
import traceback
import warnings

import jax
import numpy as np

import pennylane_lindblad as qlb
from tests.devices.qnodes.draws import DEVICES, Verdict, draw, judge

OUTCOMES = "right", "warned", "refused", "failed", "wrong"


def outcome_of(drawn):
    """What happened to a draw, and its verdict."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            verdict = judge(drawn)
        except Exception:  # The manual does not state this error.
            traceback.print_exc()
            return "failed", Verdict()
    if verdict.refusal:
        return "refused", verdict
    if any(issubclass(warning.category, qlb.AccuracyWarning) for warning in caught):
        return "warned", verdict
    return "right" if verdict.worst <= 1 else "wrong", verdict


def report(runs):
    print("| Device |", " | ".join(OUTCOMES), "| Derivatives | Worst value, derivative |")
    for device in DEVICES:
        own = [run for run in runs if run[0].device == device]
        counts = collections.Counter(outcome for _, outcome, _ in own)
        right = [verdict for _, outcome, verdict in own if outcome == "right"]
        values = np.concatenate([[], *(verdict.values for verdict in right)])
        derivatives = np.concatenate([[], *(verdict.derivatives for verdict in right)])
        cells = [counts[key] for key in OUTCOMES]
        worst = f"{values.max(initial=0):.2f}, {derivatives.max(initial=0):.2f}"
        print("|", " | ".join(map(str, [device, *cells, len(derivatives), worst])), "|")
    steps = np.array(
        [
            verdict.steps
            for drawn, _, verdict in runs
            if verdict.steps and drawn.program.trained != ["angle"]
        ]
    )
    ratios = steps[:, 0] / steps[:, 1]
    print(
        f"{len(steps)} gradients by a model or a time take {steps[:, 0].sum()} steps, and their "
        f"values alone {steps[:, 1].sum()}. The median ratio is {np.median(ratios):.2f}, and the "
        f"largest {ratios.max():.0f}."
    )


def main():
    runs = []
    for seed in range(*map(int, sys.argv[1:] or [1000])):
        drawn = draw(seed)
        outcome, verdict = outcome_of(drawn)
        runs.append((drawn, outcome, verdict))
        how = drawn.device, drawn.interface, drawn.transform
        print(seed, *how, outcome, f"{verdict.worst:.2f}", verdict.steps, flush=True)
        # Each compiled program maps memory, of which a process may have only so many pieces.
        if seed % 25 == 24:
            jax.clear_caches()
    report(runs)
    assert all(outcome not in ("failed", "wrong") for _, outcome, _ in runs)


if __name__ == "__main__":
    main()
