"""What a solver was asked, in the form that runs need, and the result made from their records."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from pennylane_lindblad.model.algebra.pauli import PauliSum
from pennylane_lindblad.model.algebra.superstate import Superstate
from pennylane_lindblad.model.lindbladian import Lindbladian
from pennylane_lindblad.model.time_dependence import time_grid
from pennylane_lindblad.utils.arrays import Array, is_traced, namespace
from pennylane_lindblad.variational.ansatz.circuit import Ansatz
from pennylane_lindblad.variational.ansatz.layers import structure_of
from pennylane_lindblad.variational.estimator import Probe
from pennylane_lindblad.variational.result import Result
from pennylane_lindblad.variational.stepping.problem import Problem, Record


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Request:
    """Move the Hermitian operator `initial`, and take its trace with each of `targets`.

    Attributes:
        model: The equation.
        initial: A density matrix, or any other Hermitian operator.
        times: The returned times.
        targets: Observables, or states.
        labels: Their names.
        is_density: Whether `initial` is a density matrix.
        adjoint: Whether it follows the adjoint equation.
        breakpoints: Gives the breakpoints of the model's functions, once those have been lifted.
    """

    model: Lindbladian
    initial: Superstate
    times: Array
    targets: tuple[Probe, ...]
    labels: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    is_density: bool = dataclasses.field(default=True, metadata={"static": True})
    adjoint: bool = dataclasses.field(default=False, metadata={"static": True})
    breakpoints: Callable[[], Array] | None = None

    @property
    def runs_backwards(self) -> bool:
        """Whether each time needs its own run, as the adjoint equation applies late times first."""
        return self.adjoint and self.model.is_time_dependent

    @functools.cached_property
    def scan_grid(self) -> Array:
        """The elapsed times at which the model's functions, if any, are searched for pulses."""
        if not self.model.is_time_dependent:
            return np.zeros(1)
        if self.breakpoints is None:
            return time_grid.grid_for(self.model.liouvillian(), self.times)
        start = self.times[0]
        levels = time_grid.TRACED_SCAN_LEVELS
        return time_grid.scan_grid(self.times - start, self.breakpoints() - start, levels)

    def covered(self) -> "Request":
        """The request, with terms for all that the model's functions return on the scan."""
        if not self.model.has_joint_drives or is_traced(self.times):
            return self
        model = self.model.covering(self.scan_times)
        return self if model is self.model else dataclasses.replace(self, model=model)

    @property
    def scan_times(self) -> np.ndarray:
        """The scan in the user's own time. Rounding must not leave a function's domain."""
        xp = namespace(self.times, self.scan_grid)
        return xp.minimum(self.times[0] + self.scan_grid, self.times[-1])

    @functools.cached_property
    def _split(self) -> tuple[list[Probe], np.ndarray]:
        """Real probes, and for each its row of `expect` and whether it is the imaginary part."""
        probes: list[Probe] = []
        places = []
        for row, target in enumerate(self.targets):
            if isinstance(target, PauliSum) and np.iscomplexobj(target.coeffs):
                probes += [
                    target.with_coeffs(target.coeffs.real),
                    target.with_coeffs(target.coeffs.imag),
                ]
                places += [(row, 0), (row, 1)]
            else:
                probes.append(target)
                places.append((row, 0))
        return probes, np.array(places, dtype=int).reshape(-1, 2)

    @property
    def probes(self) -> tuple[Probe, ...]:
        """The real vectors whose products with the superstate give `expect`."""
        return tuple(self._split[0])

    def problem(self) -> Problem:
        """The run, with time counted from `times[0]`."""
        liouvillian = self.model.liouvillian()
        structure = liouvillian if is_traced(self.model) else structure_of(self.model)
        identity = (PauliSum.identity(self.model.num_spins),) if self.is_density else ()
        return Problem(
            liouvillian=liouvillian.adjoint if self.adjoint else liouvillian,
            structure=structure,
            has_zero_rate=structure is not liouvillian,
            state=self.initial,
            is_density=self.is_density,
            elapsed=self.times - self.times[0],
            probes=identity + self.probes,
        )

    def result(self, records: Record, ansatz: Ansatz, tol: float, **details: Any) -> Result:
        """Assemble the stacked records of the times that were reached."""
        xp = namespace(*jax.tree.leaves((self, records)))
        probes, places = self._split
        count = len(records.norm)
        identity_norm = 2 ** (self.model.num_spins / 2)
        unit = 1.0 if self.is_density else self.initial.norm
        norms = records.norm * unit
        values = records.values.reshape(count, len(probes)).T
        probe_errors = records.stderr.reshape(count, len(probes)).T
        if not self.is_density:
            # The values are products of unit vectors, or of one with a sum's coefficients.
            sizes = [
                probe.norm if isinstance(probe, Superstate) else identity_norm for probe in probes
            ]
            scale = xp.asarray(sizes).reshape(-1, 1) * norms
            values = scale * values
            probe_errors = scale * probe_errors
        rows, imaginary = places.T
        # These matrices take the probes to the rows of `expect` that they are parts of.
        membership = (rows == np.arange(len(self.targets))[:, None]).astype(float)
        weights = membership * 1j**imaginary if imaginary.any() else membership
        if xp is np:
            stderr = np.sqrt(membership @ probe_errors**2)
        else:  # A traced solve has no shots.
            stderr = xp.zeros((len(membership), count))
        details.setdefault("converged", details.get("message") is None)
        return Result(
            times=self.times[:count],
            expect=weights @ values,
            stderr=stderr,
            error=records.error,
            params=records.params,
            norms=norms,
            _initial=self.initial,
            ansatz=ansatz,
            tol=tol,
            _space=self.model.space,
            _is_density=self.is_density,
            _sensitivities=unit
            * xp.asarray([self._size(target, identity_norm) for target in self.targets]),
            labels=self.labels,
            **details,
        )

    def _size(self, target: Probe, identity_norm: float) -> Array:
        """The Frobenius norm of the part of a target that an error can show in."""
        if isinstance(target, Superstate):
            return target.norm
        coeffs = jax.lax.stop_gradient(target.coeffs) if is_traced(target) else target.coeffs
        xp = namespace(coeffs)
        if self.is_density:  # The trace is fixed, so the identity's part shows no error.
            coeffs = xp.where(target.codes.any(axis=1), coeffs, 0)
        return identity_norm * xp.linalg.norm(coeffs)


def join_parts(first: Result, second: Result) -> Result:
    """The result for A + iB, from those for the Hermitian operators A and B."""
    xp = namespace(*jax.tree.leaves((first, second)))
    count = min(len(first.times), len(second.times))
    sizes = first._initial.norm, second._initial.norm
    size = xp.hypot(*sizes)
    return dataclasses.replace(
        first,
        times=first.times[:count],
        expect=first.expect[:, :count] + 1j * second.expect[:, :count],
        stderr=xp.hypot(first.stderr[:, :count], second.stderr[:, :count]),
        error=xp.hypot(sizes[0] * first.error[:count], sizes[1] * second.error[:count]) / size,
        converged=first.converged & second.converged,
        params=first.params[:count],
        norms=xp.hypot(first.norms[:count], second.norms[:count]),
        message=first.message or second.message,
        parts=(first, second),
        _sensitivities=xp.hypot(first._sensitivities, second._sensitivities),
        _usage=second._usage,
        _usage_bytes=second._usage_bytes,
    )
