"""The one place where circuits reach a device: its checks, the budget and the count."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pennylane as qp

from pennylane_lindblad.devices import backend, cluster, mitigation
from pennylane_lindblad.devices.backend import Tape
from pennylane_lindblad.devices.execution import Execution
from pennylane_lindblad.devices.outcome import Outcome, Usage
from pennylane_lindblad.errors import BudgetSpent, brief
from pennylane_lindblad.utils import checks


def read_sampling(device: Any, shots: Any, seed: Any) -> tuple[int | None, int | None]:
    """Check a device, or None for the simulator, and return its shots and its seed."""
    if not isinstance(device, qp.devices.Device | None):
        raise TypeError(
            "device must be a PennyLane device, such as qp.device('lightning.qubit'); "
            f"got {brief(device)}."
        )
    return (
        None if shots is None else checks.whole_number(shots, "shots", 2),
        None if seed is None else checks.whole_number(seed, "seed", 0),
    )


class Runner:
    """Runs batches on the first `num_wires` wires of a device.

    Attributes:
        labels: The device's names for those wires.
        whole: Whether gates may stay whole. If not, they become CNOTs and one-qubit rotations, so
            that a noise model sees each.
    """

    def __init__(
        self,
        device: Any,
        num_wires: int,
        shots: int | None,
        seed: int | None,
        execution: Execution,
    ) -> None:
        shots, self.seed = read_sampling(device, shots, seed)
        if device.wires is not None and len(device.wires) < num_wires:
            raise ValueError(
                f"device has {len(device.wires)} wires, but this run needs {num_wires}: two for "
                "each spin, twice over for the SWAP test, and one ancilla."
            )
        self.device, self.execution, self.usage = device, execution, Usage()
        self.shots: int | None = shots or device.shots.total_shots
        if execution.max_shots is not None and self.shots is None:
            raise ValueError("max_shots needs shots=...; without shots, use max_circuits.")
        self.ideal = backend.is_ideal(device)
        self.compiles = not device.name.startswith(("default.", "lightning."))
        self.labels = list(range(num_wires) if device.wires is None else device.wires[:num_wires])
        self.whole = self.ideal and execution.mitigation is None
        self._check_device()

    @property
    def entropy(self) -> int:
        """The seed. If none was given, the device's own generator is asked for one, once."""
        if self.seed is None:
            source = vars(self.device).get("_rng") or np.random.default_rng()
            self.seed = int(source.integers(2**63))
        return self.seed

    def expand(self, tapes: Sequence[Tape], raw: bool = False) -> tuple[list[Tape], Any]:
        """The tapes that the device will see, and the map from their results to outcomes."""
        if not self.whole:
            tapes = [mitigation.to_basic_gates(tape) for tape in tapes]
        if self.execution.mitigation is not None and not raw:
            return mitigation.mitigate(tapes, self.execution.mitigation, self.compiles)
        return list(tapes), lambda results: [Outcome(result) for result in results]

    def run(
        self, tapes: Sequence[Tape], *, native: bool = True, raw: bool = False
    ) -> list[Outcome]:
        """Execute one batch. `native` tapes need no preprocessing; `raw` skips mitigation."""
        if not tapes:
            return []
        tapes, combine = self.expand(tapes, raw)
        after = self.usage_after(tapes)
        for name, spent in zip(("circuits", "shots"), after, strict=True):
            budget = getattr(self.execution, f"max_{name}")
            if budget is not None and spent > budget:
                raise BudgetSpent(
                    f"the next batch would make {spent:,} {name}, past max_{name}={budget:,}"
                )
        seed = (self.entropy if self.shots else 0, self.usage.circuits)
        job = (self.device, tapes, seed, native and self.whole)
        if self.execution.client is None:
            results = backend.execute(*job)
        else:
            results = cluster.execute(self.execution.client, *job)
        self.usage = after
        return combine(results)

    def usage_after(self, tapes: Sequence[Tape]) -> Usage:
        """The count once these expanded tapes have run too."""
        shots = sum(tape.shots.total_shots or 0 for tape in tapes)
        return Usage(self.usage.circuits + len(tapes), self.usage.shots + shots)

    def _check_device(self) -> None:
        """Pass a small tape through the device's preprocessing, without running it."""
        program, _ = self.device.preprocess()
        steps = {getattr(step.tape_transform, "__name__", "") for step in program}
        if self.shots is None and steps & {"analytic_warning", "no_analytic"}:
            raise ValueError(f"device {self.device.name!r} has no analytic mode; give shots=...")
        pair = self.labels[:2]
        with qp.QueuingManager.stop_recording():
            gates = [qp.RX(1.0, pair[0]), qp.RY(1.0, pair[0]), qp.RZ(1.0, pair[0]), qp.CNOT(pair)]
            tapes, _ = self.expand([Tape(gates, [qp.probs(wires=pair)], self.shots)])
            try:
                program(tuple(tapes))
            except qp.exceptions.DeviceError as error:
                mode = "with shots" if self.shots else "without shots"
                raise ValueError(
                    f"device {self.device.name!r} cannot measure probabilities {mode}: {error}"
                ) from error
