"""Whole QNodes, drawn from a seed: a program, a device, shots, an interface and a transform."""

import contextlib
import re
from typing import NamedTuple

import jax
import numpy as np
import pennylane as qp
import torch
from pennylane import numpy as pnp

import pennylane_lindblad as qlb
from pennylane_lindblad.devices.front import AVERAGES
from tests.devices.qnodes.exact import Exact, natural_size
from tests.devices.qnodes.programs import Program, pick, random_program

SHOTS = 20_000
ANCILLAS = 10
MOST_STEPS_BY_GATES = 5
"""An evolution that runs gate by gate is slow, so one that takes more is halved, up to 3 times."""


class Device(NamedTuple):
    """How often a device is drawn, and what it takes. One for pure states gets ancillas.

    A device with a `tol` of its own takes no steps. One with a `target` sends its circuits there.
    """

    weight: int
    most_spins: int = 3
    is_pure: bool = False
    tol: float | None = None
    target: str | None = None


DEVICES = {
    "lindblad.exact": Device(6, tol=1e-7),
    "lindblad.mixed": Device(12),
    "lindblad.tensor": Device(6),
    "lindblad.variational": Device(1, most_spins=2),
    "lindblad.remote": Device(2, most_spins=2, target="lightning.qubit"),
    "default.mixed": Device(3),
    "default.qubit": Device(2, most_spins=2, is_pure=True),
    "lightning.qubit": Device(2, most_spins=2, is_pure=True),
}

TRANSFORMS = [
    ("numpy", "value"),
    ("autograd", "grad"),
    ("autograd", "shifts"),
    ("jax", "jit"),
    ("jax", "vmap"),
    ("jax", "grad"),
    ("jax", "jacfwd"),
    ("jax", "jit of grad"),
    ("jax", "shifts"),
    ("torch", "value"),
    ("torch", "grad"),
]

WITHOUT_GRADIENT = "value", "jit", "vmap"

STATED_REFUSALS = [
    r"takes \d+ ancillas",
    "differentiates by an evolution's model or time only by backpropagation",
    # The next two are PennyLane's own, for an observable whose terms are not Hermitian.
    "Observable .* not supported on default.mixed",
    r"Expected complex128\[\] .* but got float64",
]


class Verdict(NamedTuple):
    """The errors, each over what it is allowed, and the steps with and without derivatives."""

    values: np.ndarray = np.zeros(0)
    derivatives: np.ndarray = np.zeros(0)
    steps: tuple = ()
    refusal: str = ""

    @property
    def worst(self):
        return np.max([0, *self.values, *self.derivatives])


class Draw(NamedTuple):
    seed: int
    program: Program
    device: str
    shots: int | None
    interface: str
    transform: str
    tol: float

    @property
    def has_gradient(self):
        return self.transform not in WITHOUT_GRADIENT

    def qnode(self, steps=None):
        """`steps` has a number for each evolution."""
        options = [{"tol": self.tol, "steps": own} for own in steps or [None] * self.program.pieces]
        if DEVICES[self.device].is_pure:
            spare = np.array_split(np.arange(3, 3 + ANCILLAS), len(options))
            for keywords, ancillas in zip(options, spare, strict=True):
                keywords |= {"ancillas": ancillas.tolist(), "reset": False}
        target = DEVICES[self.device].target
        return qp.QNode(
            lambda x: self.program.queue(x, options),
            qp.device(
                self.device, seed=self.seed, **{"device": qp.device(target)} if target else {}
            ),
            shots=self.shots,
            diff_method="parameter-shift" if self.transform == "shifts" else "best",
        )

    def steps(self, with_derivatives):
        """Those that each evolution chooses, outside `jit` and `vmap`."""
        found = []

        def record(x):
            tape = qp.workflow.construct_tape(self.qnode(), level="top")(x)
            found.extend(op.steps for op in tape.operations if isinstance(op, qlb.Evolution))
            return x[0]

        (jax.grad(record) if with_derivatives else record)(self.program.start)
        return found

    def run(self):
        """The results, and the gradient of the first entry of the first, or None."""
        start = self.program.start
        is_compiled = self.transform in ("jit", "vmap", "jit of grad")
        needs_steps = is_compiled and DEVICES[self.device].tol is None
        qnode = self.qnode(self.steps(self.has_gradient) if needs_steps else None)
        kept = []

        def first_entry(x):
            kept[:] = qnode(x)
            # PennyLane's own devices give a complex type for an observable with complex terms.
            return qp.math.real(qp.math.reshape(kept[0], (-1,))[0])

        if self.interface == "torch":
            x = torch.tensor(start, requires_grad=self.has_gradient)
            first = first_entry(x)
            gradient = torch.autograd.grad(first, x)[0] if self.has_gradient else None
            return qp.math.unwrap(kept), gradient
        if self.transform == "value":
            return qnode(start), None
        if self.interface == "autograd":
            gradient = qp.grad(first_entry)(pnp.array(start))
            return qp.math.unwrap(kept), gradient
        if self.transform == "jit":
            return jax.jit(qnode)(start), None
        if self.transform == "vmap":
            # Where there is no backpropagation, PennyLane takes `vmap` only under `jit`.
            needs_jit = self.shots or DEVICES[self.device].is_pure or DEVICES[self.device].target
            mapped = jax.jit(jax.vmap(qnode)) if needs_jit else jax.vmap(qnode)
            return [own[1] for own in mapped(np.array([0.5 * start, start]))], None
        differentiate = jax.jacfwd if self.transform == "jacfwd" else jax.grad
        both = differentiate(lambda x: (first_entry(x), list(kept)), has_aux=True)
        gradient, results = (jax.jit(both) if is_compiled else both)(start)
        return results, gradient


@contextlib.contextmanager
def in_64_bits():
    """For all threads, since PennyLane's callbacks from a compiled program may run in another."""
    before = jax.config.read("jax_enable_x64")
    jax.config.update("jax_enable_x64", True)
    try:
        yield
    finally:
        jax.config.update("jax_enable_x64", before)


@qp.QueuingManager.stop_recording()
def _for_shifts(mp):
    """The manual asks for this form of a variance, since PennyLane's rule is wrong for a sum."""
    is_variance = isinstance(mp, qp.measurements.VarianceMP)
    return qp.var(qp.Hermitian(qp.matrix(mp.obs), mp.obs.wires)) if is_variance else mp


@in_64_bits()
def draw(seed, device=None):
    rng = np.random.default_rng(seed)
    device = device or pick(rng, *(name for name in DEVICES for _ in range(DEVICES[name].weight)))
    takes = DEVICES[device]
    shots = pick(rng, None, None, None, SHOTS)
    interface, transform = pick(rng, *TRANSFORMS)
    has_shifts = transform == "shifts" or (
        (shots or takes.target) and transform not in WITHOUT_GRADIENT
    )
    # The time for shifts goes as the square of the number of gates.
    most_spins = min(takes.most_spins, 2 if has_shifts else 3)
    with qp.QueuingManager.stop_recording():
        program = random_program(rng, most_spins, not takes.is_pure, bool(shots))
    # PennyLane has no derivative of counts or of a state by shifts, and does not compile counts.
    needs_numbers = transform != "value" and (shots or takes.is_pure or transform == "shifts")
    if needs_numbers or (takes.target and not shots):
        kinds = qp.measurements.CountsMP, qp.measurements.DensityMatrixMP
        kept = [mp for mp in program.measurements if not isinstance(mp, kinds)]
        program = program._replace(measurements=kept)
    if has_shifts and not device.startswith("lindblad"):
        program = program._replace(measurements=list(map(_for_shifts, program.measurements)))
    runs_each_gate = takes.is_pure or bool(takes.target) or has_shifts or device == "default.mixed"
    tol = takes.tol or (5e-2 if runs_each_gate else pick(rng, 1e-2, 1e-2, 1e-3))
    runs_each_gate &= takes.tol is None
    drawn = Draw(seed, program, device, shots, interface, transform, tol)
    for _ in range(3 if runs_each_gate else 0):
        if sum(drawn.steps(drawn.has_gradient)) <= MOST_STEPS_BY_GATES:
            break
        program.point["time"] /= 2
    return drawn


def _entries(result, mp):
    if not isinstance(result, dict):
        return np.ravel(result)
    counts = [result.get(f"{k:0{len(mp.wires)}b}", 0) for k in range(2 ** len(mp.wires))]
    return np.array(counts) / SHOTS


@in_64_bits()
def judge(drawn):
    """Run a draw. An error that the manual does not state is raised."""
    try:
        results, gradient = drawn.run()
    except Exception as error:
        stated = [text for text in STATED_REFUSALS if re.search(text, str(error))]
        if not stated:
            raise
        return Verdict(refusal=stated[0])

    if (
        drawn.device == "default.mixed"
        and gradient is not None
        and np.isnan(np.asarray(gradient)).any()
    ):
        return Verdict(refusal="NaN from the root of a probability, as the manual warns")

    program = drawn.program
    exact = [Exact(program, mp) for mp in program.measurements]
    five_sigma = 5 / np.sqrt(drawn.shots or np.inf)
    # The errors of several evolutions add up.
    tol = drawn.tol * program.pieces
    values = [
        np.abs(_entries(result, mp) - own.value(program.start))
        / (tol * own.size + five_sigma * own.spread + 1e-7)
        for result, mp, own in zip(results, program.measurements, exact, strict=True)
    ]
    if gradient is None:
        return Verdict(np.concatenate(values))
    first = exact[0]
    sizes = np.array([natural_size(program, name) for name in program.trained])
    # A derivative reaches 2 S, and its sampling error scales alike.
    allowed = sizes * (tol * np.max(first.size) + 2 * five_sigma * np.max(first.spread)) + 1e-6
    derivatives = np.abs(np.asarray(gradient) - first.gradient()) / allowed
    has_steps = DEVICES[drawn.device].tol is None
    steps = (sum(drawn.steps(True)), sum(drawn.steps(False))) if has_steps else ()
    return Verdict(np.concatenate(values), derivatives, steps)


@in_64_bits()
def on_a_noisy_chip(seed, chip):
    """For two to four spins, each value's error over `expect_error` plus three `stderr`."""
    rng = np.random.default_rng(seed)
    with qp.QueuingManager.stop_recording():
        program = random_program(rng, 4, True, False, spins=2 + seed % 3)
    kept = [mp for mp in program.measurements if isinstance(mp, AVERAGES)]
    program = program._replace(measurements=kept)
    execution = qlb.Execution(mitigation=pick(rng, None, "readout"))
    device = qp.device("lindblad.remote", device=chip, execution=execution, seed=seed)
    options = [{"tol": pick(rng, 0.01, 0.03, 0.1)}] * program.pieces
    results = qp.QNode(lambda x: program.queue(x, options), device, shots=SHOTS)(program.start)
    (found,) = device.results
    values = np.hstack(results)
    np.testing.assert_array_equal(values, found.expect[:, 0])
    exact = np.hstack([Exact(program, mp).value(program.start).real for mp in kept])
    return np.abs(values - exact) / (found.expect_error + 3 * found.stderr + 1e-12)[:, 0]
