"""Sizes past which input is refused, before any memory is taken."""

SIMULATOR_SPINS = 10
"""Spins on the built-in simulator, and in any superstate that is not a product."""

MIXED_WIRES = 12
"""Wires of `lindblad.mixed` and `lindblad.exact`."""

READ_WIRES = 6
"""Wires of one density matrix on a device that reads it word by word. Probabilities have twice as
many, for as many words."""

READ_LETTERS = 2**28
"""Letters in all words that such a device reads, with the identities."""

LIMIT_SPINS = 6
"""Spins of a model whose limit `lindblad.exact` finds. Its 𝓛 is then a matrix of 134 MB."""

CIRCUIT_TOL = 1e-6
"""The least tolerance of a circuit on the physical spins. An MPS is truncated through Gram
matrices, which resolve only about 1e-7 of its norm."""

EXACT_TOL = 1e-12
"""The least tolerance of `lindblad.exact`. Rounding is not far below it."""

EXACT_STEPS = 20_000_000
"""Taylor's steps in one evolution on `lindblad.exact`. Their rounding then adds up to 1e-6."""

EXACT_SECONDS = 3 * 3600
"""The estimated time of one evolution on `lindblad.exact`."""

BRICK_SPINS = 5
"""Spins on which a brick circuit that can follow any state stays within `PARAMETERS`."""

MODEL_SPINS = 1000
"""Spins in a model."""

CHAIN_BOND = 1024
"""The bond dimension of a matrix product state (MPS)."""

USUAL_BOND = 256
"""The largest bond dimension that is used if the user has given none."""

ROTATION_ANGLE = 1_000_000
"""The angle by which a model rotates its fastest spin, if a classical target is stepped in time."""

CHAIN_ROTATION_ANGLE = 10_000
"""That angle, if the target is a matrix product state."""

RESOLVED_ANGLE = 10**13
"""That angle, if the target is a matrix exponential. Rounding changes it by 0.001 radians."""

LOST_ANGLE = 10**17
"""That angle in `solve`, which counts rounding in its error. No digit of such a phase is left."""

DIMENSION = 2**SIMULATOR_SPINS
"""Rows of an operator or a state that is given as a matrix."""

PAULI_TERMS = 2_000_000
"""Pauli terms in an operator or a Liouvillian."""

PARAMETERS = 4096
"""Parameters of an ansatz."""

GATES = 200_000
"""Rotations in an ansatz, and CNOTs in one Trotter circuit."""

PLANNED_GATES = 2_000_000
"""CNOTs in the Trotter circuits of all times together."""

TROTTER_STEPS = 5_000
"""Steps in a circuit of `trotter`, however few CNOTs they have."""

TIMES = 1_000_000
"""Returned times."""

CIRCUITS = 10_000
"""Times that each get a fitted circuit."""

BATCH = 100_000
"""Circuits in one call of a result's `measure`."""

SHOTS = 10**9
"""Shots for one circuit. On a simulator, which holds them all, it also bounds shots × wires."""

SAMPLES = 4_000_000
"""Sample times of the functions of time, within one run."""

SUPEROPERATOR_LEVELS = 32
"""Levels of a system that is given by a superoperator."""

FUNCTION_LEVELS = 64
"""Rows of the matrices that a function of time returns."""

HAMILTONIAN_FUNCTION_TERMS = 256
"""Independent operators among the values of a function that returns a Hamiltonian."""

JUMP_FUNCTION_TERMS = 16
"""The same for a jump, where n of them take n² amplitudes."""

MIXED_JUMPS = 6
"""Jumps that a time-dependent superoperator mixes, where n of them take n³ amplitudes."""

LARGEST_ERROR = 2.0
"""A Pauli word's expectation value lies in [−1, 1], so none can be further off than this."""

ARRAY_BYTES = 2**31
"""Size of any one array: the simulator's tables, `Result.states`, or an array in a file."""


def check_limit(count: int, limit: int, what: str, advice: str) -> None:
    """Refuse a `count` above `limit`. `what` has a `{}` where the number goes."""
    if count > limit:
        raise ValueError(f"{what.format(f'{count:,}')}, above the limit of {limit:,}. {advice}")
