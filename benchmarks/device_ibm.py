"""Both families of circuits on IBM's fake chips, each figure the worst of three seeds.

Run from the checkout as `python -m benchmarks.device_ibm TABLE`, where TABLE is qubit, chain, noise
or routing. It needs the qiskit extra, and no account.
"""

import argparse
import functools
import warnings

import numpy as np
import pennylane as qp
from qiskit_ibm_runtime.fake_provider import FakeManilaV2, FakeTorino

import pennylane_lindblad as qlb
from benchmarks import spin_chains
from benchmarks.chains import disordered
from benchmarks.device_shots import judged
from pennylane_lindblad.channels.circuits.blocks import gates_of
from pennylane_lindblad.channels.circuits.rewriting import shorten
from pennylane_lindblad.channels.measuring.batch import Batch
from pennylane_lindblad.channels.model.splitting import Splitting
from pennylane_lindblad.channels.model.terms import read_terms
from pennylane_lindblad.devices.chips.access import access_of
from pennylane_lindblad.devices.chips.compiling import Compiler, size_of
from pennylane_lindblad.devices.runner import Runner
from pennylane_lindblad.system.observables import read_observables
from tests import channel_cases as cases

SEEDS = range(3)


def qubit():
    """The driven qubit, by `solve`."""
    print("| Mitigation | Error of ⟨Z⟩ | True distance | `error` | Circuits | Jobs |")
    for mitigation in (None, "readout", ["readout", "zne"]):
        options = {"device": FakeManilaV2(), "execution": qlb.Execution(mitigation=mitigation)}
        runs = [judged(1, shots=8000, seed=seed, **options) for seed in SEEDS]
        assert all(np.all(true <= result.error) for result, _, true, _ in runs)
        worst = np.max([(miss, true.max(), r.error.max()) for r, miss, true, _ in runs], axis=0)
        spent = runs[0][0].resources
        row = mitigation, *(f"{value:.3f}" for value in worst), spent.circuits, spent.jobs
        print("|", " | ".join(map(str, row)), "|", flush=True)


def trotter_batch(model, times, steps, observables):
    """Trotter's circuits from |0…0⟩, to be placed, routed and read just as the fitted ones are."""
    splitting = Splitting(read_terms(model, times, 1e-4, "trotter"))
    blocks = [shorten(splitting.trotter(0, t, n), True) for n in steps for t in times]
    circuits = [list(gates_of(own)) for own in blocks]
    return Batch(circuits, model.space.wires, read_observables(observables, model.space)[0], None)


def chain():
    """Every ⟨Z_j⟩ of an open Ising chain of 4, at five times."""
    case, times, chip = cases.chain(4), np.linspace(0, 2, 5), FakeTorino()
    observables = list(map(qp.Z, range(4)))
    matrices = [qp.matrix(op, range(4)) for op in observables]
    exact = np.einsum("oij,tji->ot", matrices, case.exact(times)).real
    blind, aware = (case.compress(times=times, noise=noise) for noise in (None, chip))

    executions, steps = (qlb.Execution(), qlb.Execution(mitigation="readout")), (2, 3, 4, 6, 8)
    print("| Circuits | Two-qubit gates | Jobs | Error | With corrected read-out |")
    for name, short in ("`compress`", blind), ("`compress(noise=chip)`", aware):
        measure = functools.partial(short.measure, observables, device=chip, shots=20_000)
        found = [[measure(seed=seed, execution=own) for seed in SEEDS] for own in executions]
        errors = [max(np.abs(run.expect - exact).max() for run in runs) for runs in found]
        spent = found[0][0].resources
        print(f"| {name} | {spent.cnots} | {spent.jobs} | {errors[0]:.3f} | {errors[1]:.3f} |")

    def trotter(counts, execution, seed):
        batch = trotter_batch(case.model(), times, counts, observables)
        return batch.run(Runner(chip, batch.needs, 20_000, seed, execution))

    # Each number of steps has a batch of its own, and so the qubits that suit it.
    for execution in executions:
        runs = [[trotter([n], execution, seed) for seed in SEEDS] for n in steps]
        errors = np.array([[np.abs(run[0] - exact).max(axis=0) for run in own] for own in runs])
        best, worst = errors.max(axis=1).argmin(axis=0), errors.max(axis=1).min(axis=0).max()
        gates = max(runs[k][0][2].cnots for k in best[1:])
        print(f"Trotter, {execution.mitigation}: {worst:.3f}, {gates} gates at most,", end=" ")
        print("steps for each time:", [steps[k] for k in best[1:]], flush=True)


def noise():
    """The Ising ring of 5, with depolarising noise of 0.01 after each CNOT."""
    case, model = cases.ring(5), cases.depolarising(0.01)
    exact = case.exact([0, case.end])[-1]

    def error(template):
        state = cases.with_ancillas(template, case.spins, ["ancilla"], model)
        return np.abs(spin_chains.words_of(state - exact)).max()

    print("| Circuit | CNOTs | Error, for each seed |")
    for name, known in ("`compress`", None), ("`compress(noise=…)`", model):
        fits = [case.compress(noise=known, seed=seed) for seed in SEEDS]
        errors = [f"{error(functools.partial(fit.template, -1)):.4f}" for fit in fits]
        print(f"| {name} | {max(fit.cnots[-1] for fit in fits)} | {', '.join(errors)} |")
    steps = functools.partial(qlb.trotter_steps, case.model(), 0, case.end)
    least, best = min((error(functools.partial(steps, n)), n) for n in range(3, 13))
    gates = qp.tape.make_qscript(steps)(best, ancillas=["ancilla"]).operations
    print(f"| Trotter, {best} steps | {sum(op.name == 'CNOT' for op in gates)} | {least:.4f} |")


def routing():
    """The circuit for the disordered chain of 50, as `measure` would submit it."""
    chain, chip = disordered(50), FakeTorino()
    model, times = chain.model(), np.array([0.0, chain.end])
    short, observables = qlb.compress(model, chain.start, times), list(map(qp.Z, range(50)))
    words = read_observables(observables, model.space)[0]
    batches = {"`compress`": Batch([short._gates(-1)], model.space.wires, words, None)}
    batches["Trotter, 12 steps"] = trotter_batch(model, times, [12], observables)
    print("| Circuit | CNOTs | Qubits | Two-qubit gates | Their depth | Depth |")
    for name, batch in batches.items():
        runner = Runner(chip, batch.needs, 1000, 0, None)
        tape = batch.tapes(runner)[-1]
        (circuit,) = Compiler(access_of(runner.device), batch.needs, runner.labels, False).compile(
            [tape]
        )
        qubits, gates, depth = size_of(circuit)
        layers = circuit.depth(lambda gate: gate.name == "cz")
        cnots = sum(op.name == "CNOT" for op in tape.operations)
        print(f"| {name} | {cnots} | {qubits} | {gates} | {layers} | {depth} |", flush=True)


def main():
    tables = {table.__name__: table for table in (qubit, chain, noise, routing)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=tables)
    warnings.simplefilter("ignore", qlb.AccuracyWarning)
    tables[parser.parse_args().table]()


if __name__ == "__main__":
    main()
