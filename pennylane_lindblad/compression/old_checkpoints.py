"""The digests in checkpoints of `compress` of the formats 2 and 3. This file must not change.

They hash what those versions made of the arguments. So before you change `Terms.parts`,
`Timeline.quadrature` or the blocks of a `PreparedState`, copy their old form to here.
"""

import itertools
from typing import Any

from pennylane_lindblad.circuits.preparation import PreparedState
from pennylane_lindblad.compression.request import CompressRequest
from pennylane_lindblad.io import fingerprint
from pennylane_lindblad.io.digest import digest


def lacks_waiting(header: dict[str, Any], request: CompressRequest) -> bool:
    """Format 2 knew a chip only by a table of its gates' errors."""
    had_noise = header["format"] == 2 and header["digests"]["noise"] != digest({})
    return had_noise and request.places is not None


def require_same_problem(header: dict[str, Any], request: CompressRequest, engine: str) -> None:
    """Refuse a file that was written for other arguments."""
    terms, state = request.terms, request.state
    spans = itertools.pairwise(request.finite_times)
    aspects = {
        "model": (terms.num_spins, [part[:5] for part in terms.parts]),
        "functions of time": [digest(terms.timeline.quadrature(*span)) for span in spans],
        "initial state": state.blocks if isinstance(state, PreparedState) else state.factors,
        "times": request.times,
        "observables": [(op.words, op.coeffs) for op in request.observables],
        "tol": request.tol,
        "noise": request.tensors.noise if request.places is None else request.places,
        "max_cnots": request.max_cnots,
        "seed": request.seed,
        "engine": engine,
    }
    if lacks_waiting(header, request):
        del aspects["noise"]
    digests: fingerprint.Fingerprint = {name: digest(value) for name, value in aspects.items()}
    fingerprint.require_same(header["digests"], digests)
