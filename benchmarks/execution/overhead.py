"""The share of a lightning solve of Ising N = 2 that is spent outside the device's `execute`.

Run from the checkout as `python -m benchmarks.execution.overhead`.
"""

import time
import warnings

import numpy as np
import pennylane as qp

import pennylane_lindblad as qlb
from tests import reference


def main():
    warnings.simplefilter("ignore", qlb.AccuracyWarning)
    model, device = reference.ising(2), qp.device("lightning.qubit")
    ansatz, execute, inside = qlb.TrotterAnsatz(model, 3), device.execute, []

    def timed(*args):
        start = time.process_time()
        results = execute(*args)
        inside.append(time.process_time() - start)
        return results

    device.execute = timed
    options = {"ansatz": ansatz, "method": qlb.TDVA(dt=0.05), "device": device}
    for name, end in (("first call, with compilation", 0.1), ("whole solve", 2.0)):
        inside.clear()
        start = time.process_time()
        result = qlb.solve(model, "00", np.linspace(0, end, 3), [qp.Z(0)], **options)
        total = time.process_time() - start
        print(
            f"{name}: {result.resources.circuits} circuits in {total:.1f} s of processor time, "
            f"{1 - sum(inside) / total:.0%} of it outside the device"
        )


if __name__ == "__main__":
    main()
