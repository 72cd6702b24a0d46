"""`lindblad.remote` on IBM's fake chips.

Run from the checkout as `python -m benchmarks.devices.remote TABLE`, where TABLE is readme, random
or preparing. It needs the qiskit extra.
"""

import argparse
import functools
import itertools
import time
import warnings
from unittest import mock

import jax
import numpy as np
import pennylane as qp
import qiskit_ibm_runtime
from qiskit_ibm_runtime.fake_provider import FakeManilaV2, FakeTorino

import pennylane_lindblad as qlb
from tests.chip_cases import waiting
from tests.devices.qnodes.draws import on_a_noisy_chip

JUMPS = [qlb.models.lowering(j) for j in range(3)]


def circuit(angle, rate, coupling=1.0, **options):
    """The README's QNode, with a coupling that can be differentiated by."""
    qp.RY(angle, 0)
    hamiltonian = sum(coupling * qp.Z(j) @ qp.Z((j + 1) % 3) + qp.X(j) for j in range(3))
    model = qlb.Lindbladian(hamiltonian, JUMPS, rates=rate)
    qlb.evolve(model, 1.5, tol=1e-2, **options)
    return qp.expval(qp.Z(0))


def readme():
    print("| Chip | Circuit | Two-qubit gates | Duration, µs | True error | `expect_error` |")
    exact = qp.QNode(circuit, qp.device("lindblad.exact"))(0.3, 0.5)
    model = qlb.Lindbladian(qlb.models.ising(3), JUMPS, rates=0.5)
    plan = qlb.trotter(model, [qp.RY(0.3, 0)], [0, 1.5], steps=qlb.evolve(model, 1.5).steps)
    for chip in map(waiting, (FakeManilaV2, FakeTorino)):
        rows = {"`trotter`": plan.measure([qp.Z(0)], device=chip, shots=100_000, seed=0)}
        device = qp.device("lindblad.remote", device=chip, seed=0)
        for name, fit in ("`evolve`", False), ("`fit=True`", True):
            qp.QNode(circuit, device, shots=100_000)(0.3, 0.5, fit=fit)
            (rows[name],) = device.results
        for name, found in rows.items():
            size = f"{found.resources.cnots} | {1e6 * found.resources.duration:.0f}"
            errors = f"{abs(found.expect[0, -1] - exact):.3f} | {found.expect_error[0, -1]:.3f}"
            print(f"| {chip.name} | {name} | {size} | {errors} |", flush=True)


def random():
    """Each value's distance from QuTiP's, over its `expect_error` plus three `stderr`."""
    shares = [on_a_noisy_chip(seed, waiting(FakeTorino)).max() for seed in range(20)]
    print(f"The largest shares of 20 QNodes: {np.round(shares, 2)}")
    assert max(shares) <= 1


class _Submitted(BaseException):
    """Ends a call where it would hand its circuits to the sampler. Its argument is their number."""


def _seconds_to_prepare(chip, transform, rate, steps):
    """The CPU time from the call of a QNode on a new device to its job, and the job's circuits."""

    def submit(sampler, circuits, *, shots):
        raise _Submitted(len(circuits))

    qnode = qp.QNode(circuit, qp.device("lindblad.remote", device=chip), shots=100)
    start = time.process_time()
    with mock.patch.object(qiskit_ibm_runtime.SamplerV2, "run", submit):
        try:
            transform(qnode)(0.3, rate, 1.0, steps=steps)
        except _Submitted as submitted:
            return time.process_time() - start, submitted.args[0]


def preparing():
    """The gradient by a gate, a rate and a coupling, beside the value with the same steps."""
    print("| Chip | Steps | One circuit, s | The gradient, s | Its circuits |")
    transforms = (lambda f: f), functools.partial(jax.grad, argnums=(0, 1, 2))
    for chip, steps in itertools.product(map(waiting, (FakeManilaV2, FakeTorino)), (6, 17)):
        rows = [
            [_seconds_to_prepare(chip, transform, rate, steps) for transform in transforms]
            for rate in (0.49, 0.5, 0.51, 0.52)
        ]
        # The first call pays for imports and for JAX's compiling.
        (one, _), (many, count) = np.median(rows[1:], axis=0)
        print(f"| {chip.name} | {steps} | {one:.2f} | {many:.2f} | {count:.0f} |", flush=True)


def main():
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", category=qlb.AccuracyWarning)
    tables = {own.__name__: own for own in (readme, random, preparing)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=tables)
    tables[parser.parse_args().table]()


if __name__ == "__main__":
    main()
