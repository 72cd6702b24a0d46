"""Both families on IBM's fake chips whose waiting qubits decay, at the worst of three seeds.

Run from the checkout as `python -m benchmarks.execution.chips TABLE`, where TABLE is qubit, four,
six, noise or routing. It needs the qiskit extra, and no account.
"""

import argparse
import functools
import itertools
import warnings

import numpy as np
import pennylane as qp
from qiskit_ibm_runtime.fake_provider import FakeFez, FakeManilaV2, FakeTorino

import pennylane_lindblad as qlb
from benchmarks.compression.chains import disordered
from benchmarks.execution.shots import judged
from benchmarks.judges import spin_chains
from pennylane_lindblad.execution.chips.access import access_of
from pennylane_lindblad.execution.chips.compiling import Compiler
from pennylane_lindblad.execution.runner import Runner
from pennylane_lindblad.measuring.batch import CircuitBatch, Readings, combined
from pennylane_lindblad.model.reading.observables import read_observables
from tests import channel_cases as cases
from tests.chip_cases import waiting

SEEDS = range(3)


def qubit():
    """The driven qubit, by `solve`."""
    print("| Mitigation | Error of ⟨Z⟩ | True distance | `error` | Circuits | Jobs |")
    for mitigation in (None, "readout", ["readout", "zne"]):
        options = {
            "device": waiting(FakeManilaV2),
            "execution": qlb.Execution(mitigation=mitigation),
        }
        runs = [judged(1, shots=8000, seed=seed, **options) for seed in SEEDS]
        assert all(np.all(true <= result.error) for result, _, true, _ in runs)
        worst = np.max([(miss, true.max(), r.error.max()) for r, miss, true, _ in runs], axis=0)
        spent = runs[0][0].resources
        row = mitigation, *(f"{value:.3f}" for value in worst), spent.circuits, spent.jobs
        print("|", " | ".join(map(str, row)), "|", flush=True)


def batch_of(result, observables, indices):
    words, _ = read_observables(observables, result._space)
    return CircuitBatch([Readings([result._gates(i) for i in indices], words)], result._space.wires)


class Chain:
    """Every ⟨Y_j⟩ and ⟨Z_j⟩ of an open Ising chain up to t = 2, with corrected read-out."""

    shots = 100_000
    execution = qlb.Execution(mitigation="readout")

    def __init__(self, spins, rate, count):
        self.times = np.linspace(0, 2, count)
        self.case = cases.chain(spins)._replace(jumps=cases.decay(spins, rate))
        self.observables = [pauli(j) for pauli in (qp.Y, qp.Z) for j in range(spins)]
        matrices = [qp.matrix(op, range(spins)) for op in self.observables]
        self.exact = np.einsum("oij,tji->ot", matrices, self.case.exact(self.times)).real

    def fits(self, noise):
        return [self.case.compress(times=self.times, noise=noise, seed=seed) for seed in SEEDS]

    def row(self, fits, chip):
        """The gates, the duration, the true error and `expect_error`, which is checked too."""
        rows = []
        for seed, short in zip(SEEDS, fits, strict=True):
            options = {"shots": self.shots, "seed": seed, "execution": self.execution}
            found = short.measure(self.observables, device=chip, **options)
            errors = np.abs(found.expect - self.exact)
            assert np.all(errors <= found.expect_error + 3 * found.stderr)
            assert found.expect_error.max() < 4 * errors.max()
            spent = found.resources
            rows.append((spent.cnots, 1e6 * spent.duration, errors.max(), found.expect_error.max()))
        return "{:.0f} | {:.1f} | {:.3f} | {:.3f}".format(*np.max(rows, axis=0))

    def read(self, plan, chip, seed):
        """What `measure` would give, without the circuits that only tell its error."""
        batch = batch_of(plan, self.observables, range(len(self.times)))
        (samples,), spent = batch.run(Runner(chip, batch.needs, self.shots, seed, self.execution))
        return np.array([combined([sample])[0].real for sample in samples]).T, spent

    def trotter_row(self, chip):
        """For each time, the number of steps that comes nearest to the exact values."""
        errors, spent = [], []
        for steps in (2, 3, 4, 6):
            # Each number of steps has a batch of its own, and so the qubits that suit it.
            plan = qlb.trotter(self.case.model(), self.case.state, self.times, steps=steps)
            runs = [self.read(plan, chip, seed) for seed in SEEDS]
            errors.append(np.max([np.abs(run[0] - self.exact) for run in runs], axis=(0, 1)))
            spent.append(runs[0][1])
        deepest = spent[np.argmin(errors, axis=0)[1:].max()]
        worst = np.min(errors, axis=0).max()
        return f"{deepest.cnots} | {1e6 * deepest.duration:.1f} | {worst:.3f} | "


HEADER = "| Chip | γ | Circuits | Two-qubit gates | Duration in µs | True error | `expect_error` |"
RATES, CHIPS = (0.5, 0.1), (FakeTorino, FakeFez)


def four():
    """The chain of 4, by fits that know the chip or not, and by Trotter's steps."""
    print(HEADER)
    for rate in RATES:
        chain = Chain(4, rate, count=5)
        blind = chain.fits(None)
        for kind in CHIPS:
            chip, start = waiting(kind), f"| `{kind.__name__}` | {rate} |"
            print(start, "`compress(noise=chip)` |", chain.row(chain.fits(chip), chip), "|")
            print(start, "`compress` |", chain.row(blind, chip), "|")
            print(start, "Trotter |", chain.trotter_row(chip), "|", flush=True)


def six():
    """The chain of 6, by fits that know the chip."""
    print(HEADER)
    for rate, kind in itertools.product(RATES, CHIPS):
        chain, chip = Chain(6, rate, count=3), waiting(kind)
        row = chain.row(chain.fits(chip), chip)
        print(f"| `{kind.__name__}` | {rate} | `compress(noise=chip)` | {row} |", flush=True)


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


ROUTING_HEADER = "| Circuit | CNOTs | Qubits | Two-qubit gates | Their depth | Duration in µs |"


def routing_row(name, result):
    """The last circuit of a result, as `measure` would submit it to `FakeTorino`."""
    batch = batch_of(result, list(map(qp.Z, result._space.wires)), [-1])
    runner = Runner(FakeTorino(), batch.needs, 1000, 0, None)
    compiler = Compiler(access_of(runner.device), batch.needs, runner.labels, calibrates=True)
    ((circuit, (qubits, gates, _), seconds, _),) = compiler.compile(batch.tapes(runner))
    layers = circuit.depth(lambda gate: gate.name == "cz")
    duration = 1e6 * seconds
    return f"| {name} | {result.cnots[-1]:,} | {qubits} | {gates:,} | {layers} | {duration:.0f} |"


def routing():
    """The disordered chain of 50."""
    chain = disordered(50)
    problem = chain.model(), chain.start, [0, chain.end]
    print(ROUTING_HEADER)
    print(routing_row("`compress`", qlb.compress(*problem)), flush=True)
    print(routing_row("Trotter, 12 steps", qlb.trotter(*problem, steps=12)))


def main():
    tables = {table.__name__: table for table in (qubit, four, six, noise, routing)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=tables)
    warnings.simplefilter("ignore", qlb.AccuracyWarning)
    tables[parser.parse_args().table]()


if __name__ == "__main__":
    main()
