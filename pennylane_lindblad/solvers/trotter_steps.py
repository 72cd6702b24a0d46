"""The textbook circuit for a master equation."""

from __future__ import annotations

import numpy as np

from pennylane_lindblad.channels.circuits import template
from pennylane_lindblad.channels.circuits.blocks import gates_of, unrolled
from pennylane_lindblad.channels.circuits.rewriting import shorten
from pennylane_lindblad.channels.model.pulses import shortest_pulse
from pennylane_lindblad.channels.model.splitting import Splitting
from pennylane_lindblad.channels.model.terms import read_terms
from pennylane_lindblad.output import accuracy
from pennylane_lindblad.system.lindbladian import Lindbladian, check_model
from pennylane_lindblad.system.reading.inputs import WiresLike
from pennylane_lindblad.utils import checks, limits
from pennylane_lindblad.utils.arrays import concrete_double_precision

_SCAN_TOL = 1e-4
"""Stands in for `tol`, which these steps lack, in the scan of the model's functions of time."""

_ROUNDED_STEP = 0.999
"""A pulse that lasts exactly one step must not count as shorter."""


def trotter_steps(
    model: Lindbladian,
    start: float,
    end: float,
    steps: int,
    wires: WiresLike = None,
    ancillas: WiresLike = None,
) -> None:
    r"""Queue second-order Trotter steps, which move any state from `start` to `end`.

    $$
    e^{\delta(\mathcal{A} + \mathcal{B})} \approx
    e^{\delta\mathcal{A}/2}\, e^{\delta\mathcal{B}}\, e^{\delta\mathcal{A}/2}
    $$

    Nothing estimates their error, as `trotter` does for a given state. It falls as 1 / steps², but
    in general only as 1 / steps for a jump on several spins. Functions of time are integrated over
    each step, and a pulse that is shorter than a step gives an `AccuracyWarning`.

    Args:
        model: The master equation.
        start: The first time.
        end: The last, which is not earlier.
        steps: How many equal steps to take.
        wires: A label for each spin. By default the model's own.
        ancillas: None gives gates and channels on the spins, for `default.mixed`. A list of wires
            in |0⟩ gives only CNOTs, rotations and resets.

    Returns:
        Nothing: the operations are queued.

    Examples:
        >>> import pennylane as qp
        >>> import pennylane_lindblad as qlb
        >>> model = qlb.Lindbladian(qp.X(0), qlb.models.decay(1, 0.5))
        >>> @qp.qnode(qp.device("default.mixed", wires=1))
        ... def circuit():
        ...     qlb.trotter_steps(model, 0, 2, steps=40)
        ...     return qp.expval(qp.Z(0))
        >>> print(f"{circuit():.2f}")
        -0.24
    """
    check_model(model)
    start = checks.real_number(start, "start")
    end = checks.real_number(end, "end")
    if end < start:
        raise ValueError(
            f"end = {end:g} is before start = {start:g}; dissipation cannot be undone."
        )
    steps = checks.whole_number(steps, "steps")
    spin_labels, ancilla_labels = template.read_labels(model.space.wires, wires, ancillas)
    with concrete_double_precision():
        terms = read_terms(model, np.array([start, end]), _SCAN_TOL, "trotter_steps")
        splitting = Splitting(terms)
        count = steps * max(splitting.cnots, model.num_spins)
        limits.check_limit(count, limits.GATES, "The steps take about {} gates", "Take fewer.")
        pulse = shortest_pulse(splitting.terms, start, end)
        if pulse and pulse[1] - pulse[0] < _ROUNDED_STEP * (end - start) / steps:
            accuracy.warn(
                f"The pulse from t = {pulse[0]:g} to {pulse[1]:g} is shorter than a step, so it "
                "acts at the wrong time. qlb.trotter ends its steps at the edges of pulses."
            )
        blocks = shorten(unrolled(splitting.strang(np.linspace(start, end, steps + 1))))
    template.queue(gates_of(blocks), spin_labels, ancilla_labels)
