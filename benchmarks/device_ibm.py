"""The driven qubit on a fake IBM chip, without and with zero-noise extrapolation.

Run from the checkout as `python -m benchmarks.device_ibm`. It needs the qiskit extra, no account.
"""

import time

import pennylane as qp
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import pennylane_lindblad as qlb
from benchmarks.device_shots import judged


def main():
    print("mitigation  error of <Z>  distance  estimate  circuits      shots  seconds")
    for mitigation in (None, "zne"):
        start = time.perf_counter()
        device = qp.device("qiskit.remote", wires=5, backend=FakeManilaV2())
        execution = qlb.Execution(mitigation=mitigation)
        result, miss, distance, _ = judged(
            1, device=device, shots=4000, seed=0, execution=execution
        )
        print(
            f"{mitigation or 'none':10}  {miss:12.3f}  {distance.max():8.3f}  "
            f"{result.error.max():8.3f}  {result.resources.circuits:8}  "
            f"{result.resources.shots:9}  {time.perf_counter() - start:7.0f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
