"""Count the circuits that each route needs for one measurement of A and C, and their CNOTs.

Run from the checkout as `python -m benchmarks.execution.circuits`. Nothing is executed.
"""

import argparse

import numpy as np
import pennylane as qp

import pennylane_lindblad as qlb
from tests import reference


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("routes", nargs="*", default=["grouped", "shadows", "simplified"])
    routes = parser.parse_args().routes
    problems = {
        "closed Ising, N = 3, 4 layers": (reference.ising(3, None), 4, {"observable": qp.Y(1)}),
        "open Ising, N = 3, 3 layers": (reference.ising(3), 3, {"state": "000"}),
        "open Ising, N = 6, 3 layers": (reference.ising(6), 3, {"state": "0" * 6}),
    }
    print(f"{'problem':32}{'route':12}circuits  most CNOTs")
    for name, (model, layers, start) in problems.items():
        ansatz = qlb.TrotterAnsatz(model, layers)
        params = np.random.default_rng(0).normal(size=ansatz.num_params)
        tape = qp.tape.QuantumScript([qlb.AnsatzState.from_model(params, ansatz, model, **start)])
        for route in routes:
            tapes, _ = qlb.hadamard_tests(tape, model, route, adjoint="observable" in start, seed=0)
            cnots = max(sum(op.name == "CNOT" for op in test.operations) for test in tapes)
            print(f"{name:32}{route:12}{len(tapes):8}{cnots:12}", flush=True)


if __name__ == "__main__":
    main()
