"""An evolution's steps as gates, channels and resets."""

from collections.abc import Sequence

from pennylane_lindblad.channels.circuits import template
from pennylane_lindblad.channels.circuits.blocks import Block, gates_of
from pennylane_lindblad.channels.circuits.rewriting import shorten_repeated
from pennylane_lindblad.channels.model.splitting import Splitting
from pennylane_lindblad.channels.operation.schedule import Schedule
from pennylane_lindblad.channels.operation.traced_gates import TracedCircuit
from pennylane_lindblad.synthesis.builder import Gate
from pennylane_lindblad.utils import limits
from pennylane_lindblad.utils.arrays import Array, concrete_double_precision
from pennylane_lindblad.utils.interfaces import call_jax


def _check_size(schedule: Schedule, splitting: Splitting) -> None:
    count = (len(schedule.grid.times) - 1) * max(splitting.cnots, splitting.terms.num_spins)
    limits.check_limit(count, limits.GATES, "The steps take about {} gates", "Take fewer.")


def plain_blocks(schedule: Schedule) -> list[Block]:
    """The shortest circuit of an evolution in which nothing is traced."""
    schedule.check_functions()
    splitting = schedule.plain_splitting
    start, end = splitting.terms.timeline.span
    if start == end:
        return []
    _check_size(schedule, splitting)
    with concrete_double_precision():
        return shorten_repeated(splitting.strang(schedule.grid.times))


def gates_for(
    schedule: Schedule,
    values: Sequence[Array],
    ancillas: int | None,
    reset: bool,
    as_rotations: bool = False,
) -> list[Gate]:
    """The gates of all steps: with channels, or with so many ancillas after the spins.

    `as_rotations` is as in `TracedCircuit.gates`.
    """
    as_channels = ancillas is None
    if schedule.is_traced:
        _check_size(schedule, schedule.terms.splitting)
        gates = call_jax(
            lambda traced: TracedCircuit(schedule, traced).gates(as_channels, as_rotations), values
        )
    else:
        gates = list(gates_of(plain_blocks(schedule)))
        gates = template.with_channels(gates) if as_channels else gates
    if ancillas is None:
        return gates
    return template.placed(gates, schedule.num_spins, ancillas, reset)


def gates_with_phase(schedule: Schedule, values: Sequence[Array]) -> list[Gate]:
    """The steps of a closed model with their global phase, which `gates_for` leaves out."""
    _check_size(schedule, schedule.terms.splitting)
    return call_jax(lambda traced: TracedCircuit(schedule, traced).gates_with_phase(), values)
