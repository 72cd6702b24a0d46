"""What the targets of both engines have in common."""

import math

import numpy as np

from pennylane_lindblad.channels.circuits.preparation import PreparedState
from pennylane_lindblad.channels.model.terms import Terms
from pennylane_lindblad.system.algebra.superstate import Superstate
from pennylane_lindblad.utils import limits


def check_rotation_angle(terms: Terms, times: np.ndarray, limit: int) -> None:
    """Refuse a run whose target would take too many steps."""
    angle = math.ceil(min(terms.rotation_angle(times[0], times[-1]), 1e18)) if len(times) else 0
    advice = "Shorten the run, or write the model in a rotating frame."
    limits.check_limit(angle, limit, "The model turns a spin by {} radians or more", advice)


def initial_error(state: Superstate | PreparedState) -> float:
    """The error in any word from the repair that made the user's state a density matrix.

    A word's error is at most the trace norm of the change, which is √2 times `state.repair`.
    """
    return 2**0.5 * float(state.repair)
