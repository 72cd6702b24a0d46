"""The model: a Hamiltonian, jump operators and their rates."""

import html
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np
import pennylane as qp

from pennylane_lindblad.arrays import Array, as_double, is_traced, namespace
from pennylane_lindblad.model import drives, liouvillian, operators, superoperator
from pennylane_lindblad.model.drives import Drive, Term
from pennylane_lindblad.model.liouvillian import Jump, Liouvillian
from pennylane_lindblad.model.pauli import PauliSum
from pennylane_lindblad.model.space import Space


@jax.tree_util.register_pytree_node_class
class Lindbladian:
    """The master equation dρ/dt = −i[H, ρ] + Σ γ_k (L_k ρ L_k† − ½{L_k† L_k, ρ}).

    An operator is a PennyLane operator, a NumPy, JAX or SciPy matrix, or a QuTiP `Qobj`. A matrix
    acts on the whole system and may have any dimension. The model is a JAX pytree.

    Args:
        hamiltonian: H, or None. With time dependence: `[H0, (H1, f)]` for a function `f(t)`, a
            `qp.pulse.ParametrizedHamiltonian`, or a `qutip.QobjEvo`.
        jump_ops: The L_k. Each may depend on time in the same forms as H.
        rates: The γ_k: one number or function of time for all jumps, or one for each. Default 1.
        wires: The order of the spins, most significant first. By default integer labels are
            sorted, and other labels keep their order of first appearance.
        params: The parameters of a `ParametrizedHamiltonian`.
        args: QuTiP's `args`, for functions written as `f(t, args)` or `f(t, omega)`.
    """

    def __init__(
        self,
        hamiltonian: Any,
        jump_ops: Any = (),
        rates: Any = None,
        wires: Any = None,
        *,
        params: Any = None,
        args: dict[str, Any] | None = None,
    ) -> None:
        if not isinstance(args, Mapping | None):
            raise TypeError(f"args must be a dict of names and values, got {args!r}.")
        lone = drives.is_driven_pair(jump_ops) and not operators.is_number(jump_ops[1])
        jump_list = [jump_ops] if lone else operators.as_list(jump_ops, "jump_ops")
        raw = {"hamiltonian": drives.split_terms(hamiltonian, "hamiltonian", params, args)}
        for k, jump in enumerate(jump_list):
            raw[f"jump_ops[{k}]"] = drives.split_terms(jump, f"jump_ops[{k}]", None, args)
        named = [(name, op) for name, terms in raw.items() for op, _ in terms]
        self.space: Space = operators.infer_space(named, wires)
        terms = [_read_terms(pairs, self.space, name) for name, pairs in raw.items()]
        self.hamiltonian_terms: tuple[Term, ...] = terms[0]
        self.jumps: tuple[Jump, ...] = tuple(
            Jump(jump, *rate)
            for jump, rate in zip(terms[1:], _read_rates(rates, len(jump_list), args), strict=True)
        )
        self._liouvillian: Liouvillian | None = None
        if all(term.drive is None for term in terms[0]):
            self.check_hermitian(np.ones((1, len(terms[0]))))

    def tree_flatten(self) -> tuple[tuple[Any, ...], Space]:
        """Split into coefficients and structure, for JAX."""
        return (self.hamiltonian_terms, self.jumps), self.space

    @classmethod
    def tree_unflatten(cls, space: Space, children: tuple[Any, ...]) -> "Lindbladian":
        """Put the model together again, for JAX."""
        model = object.__new__(cls)
        model.space, model._liouvillian = space, None
        model.hamiltonian_terms, model.jumps = children
        return model

    @property
    def wires(self) -> qp.wires.Wires:
        """The spins, most significant first."""
        return qp.wires.Wires(list(self.space.wires))

    @property
    def num_spins(self) -> int:
        """N, the number of qubits that hold the system. A superstate has 2N wires."""
        return self.space.num_spins

    @property
    def dimension(self) -> int:
        """The size of the model's density matrix."""
        return self.space.dimension

    @property
    def is_time_dependent(self) -> bool:
        """Whether the Hamiltonian, a jump or a rate is a function of time."""
        return bool(self._drives)

    @property
    def _drives(self) -> list[Drive]:
        terms = [*self.hamiltonian_terms, *(term for jump in self.jumps for term in jump.terms)]
        functions = [term.drive for term in terms] + [jump.drive for jump in self.jumps]
        return [function for function in functions if function is not None]

    def liouvillian(self) -> Liouvillian:
        """The form of 𝓛 that the solvers work with."""
        if self._liouvillian is not None:
            return self._liouvillian
        # JAX hands back concrete leaves as its own arrays, which `jit` would turn into tracers.
        hamiltonian, jumps = jax.tree.map(_to_host, (self.hamiltonian_terms, self.jumps))
        result = liouvillian.build(hamiltonian, jumps, self.num_spins)
        if not is_traced(self):
            self._liouvillian = result
        return result

    def superoperator(
        self, wires: Any = None, t: float | None = None, *, adjoint: bool = False
    ) -> qp.Hamiltonian:
        """𝓛 in the Pauli basis, as a Hamiltonian with complex coefficients on 2N wires.

        It is not Hermitian, so never take its `qp.expval`: measure the words with real and with
        imaginary coefficients apart.

        Args:
            wires: 2N labels, by default 0 to 2N − 1. Spin j sits on entries 2j and 2j + 1, with
                I, X, Y, Z as 00, 01, 10, 11.
            t: The time, for a model that depends on it.
            adjoint: Return 𝓛†, which moves observables.
        """
        labels = superoperator.doubled_wires(wires, self.num_spins)
        generator = self.liouvillian().adjoint if adjoint else self.liouvillian()
        return superoperator.to_hamiltonian(generator.at(self.amplitudes_at(t)), labels)

    def amplitudes_at(self, t: Any) -> Array:
        """The amplitude of each channel of `liouvillian()` at one time."""
        generator = self.liouvillian()
        if generator.drives and t is None:
            raise ValueError("The model depends on time, so give the time as t=...")
        pairs = list(zip(generator.drives, generator.drive_names, strict=True))
        with jax.enable_x64(True):
            values = [drives.evaluate(drive, t, name) for drive, name in pairs]
        if pairs and not is_traced(values, t):
            self.check_drives(np.array([t], dtype=float))
        return generator.amplitudes(namespace(*values).asarray(values, dtype=complex))

    def check_drives(self, times: np.ndarray) -> None:
        """Refuse functions of time that make H non-Hermitian or a rate negative at `times`."""
        with jax.enable_x64(True):
            if not all(term.drive is None for term in self.hamiltonian_terms):
                columns = [
                    drives.sample(drive, times, "hamiltonian") if drive else np.ones(len(times))
                    for _, drive in self.hamiltonian_terms
                ]
                self.check_hermitian(np.stack(columns, axis=1))
            for k, jump in enumerate(self.jumps):
                if jump.drive is not None:
                    _check_rate(drives.sample(jump.drive, times, f"rates[{k}]"), f"rates[{k}]")

    def check_hermitian(self, values: np.ndarray) -> None:
        """Refuse a Hamiltonian that is not Hermitian when its terms have these weights."""
        sums = [term.operator for term in self.hamiltonian_terms]
        if not sums or is_traced(sums):
            return
        column = {word: k for k, word in enumerate({word for op in sums for word in op.words})}
        table = np.zeros((len(sums), len(column)), dtype=complex)
        for row, op in zip(table, sums, strict=True):
            row[[column[word] for word in op.words]] = op.coeffs
        weights = np.hstack([values.real, values.imag])
        # QR keeps the work independent of the number of times.
        basis = np.linalg.qr(weights, mode="r")
        sizes = np.linalg.norm(basis @ np.vstack([table.real, -table.imag]), axis=0)
        hermitian = np.linalg.norm(sizes)
        rest = np.linalg.norm(basis @ np.vstack([table.imag, table.real]))
        # An offset of the energy moves nothing, so it must not hide a loss term.
        acting = np.linalg.norm(sizes[[set(word) != {"I"} for word in column]])
        if rest > 1e-7 * acting + 1e-14 * hermitian:
            raise ValueError(
                "hamiltonian must be Hermitian, but its anti-Hermitian part makes up "
                f"{rest / np.hypot(rest, hermitian):.2g} of its norm. Put loss in jump_ops."
            )

    def _summary(self) -> dict[str, str]:
        words = {word for term in self.hamiltonian_terms for word in term.operator.words}
        summary = {"wires": repr(list(self.space.wires))}
        if set(self.space.dims) != {2}:
            summary["dims"] = repr(list(self.space.dims))
        return summary | {
            "hamiltonian_terms": str(len(words)),
            "jumps": str(len(self.jumps)),
            "time_dependent": str(self.is_time_dependent),
        }

    def __repr__(self) -> str:
        return f"Lindbladian({', '.join(f'{k}={v}' for k, v in self._summary().items())})"

    def _repr_html_(self) -> str:
        return html_table("Lindbladian", self._summary())


def html_table(title: str, rows: dict[str, str]) -> str:
    """A two-column table for notebooks, with all text escaped."""
    body = "".join(
        f"<tr><th>{html.escape(key.replace('_', ' '))}</th><td>{html.escape(value)}</td></tr>"
        for key, value in rows.items()
    )
    return f'<table class="tex2jax_ignore mathjax_ignore"><caption>{title}</caption>{body}</table>'


def _to_host(leaf: Any) -> Any:
    if not isinstance(leaf, jax.Array) or is_traced(leaf) or leaf.dtype.kind not in "fc":
        return leaf
    return np.asarray(leaf, dtype=np.promote_types(leaf.dtype, float))


def _read_terms(pairs: list[tuple[Any, Drive | None]], space: Space, name: str) -> tuple[Term, ...]:
    """Convert the operators, and merge the constant ones."""
    terms = [Term(operators.to_pauli_sum(op, space, name), drive) for op, drive in pairs]
    constant = [term.operator for term in terms if term.drive is None]
    if len(constant) < 2:
        return tuple(terms)
    coeffs = [op.coeffs for op in constant]
    total = PauliSum.from_codes(
        np.concatenate([op.codes for op in constant]), namespace(*coeffs).concatenate(coeffs)
    )
    return (Term(total, None), *(term for term in terms if term.drive is not None))


def _check_rate(values: np.ndarray, name: str) -> None:
    if np.abs(values.imag).max() > 1e-12 * np.abs(values).max():
        raise ValueError(f"{name} must be real, got {values[np.abs(values.imag).argmax()]}.")
    if values.real.min() < -1e-12 * np.abs(values).max():
        raise ValueError(f"{name} must not be negative, got {values.real.min():g}.")


def _read_rates(
    rates: Any, count: int, args: dict[str, Any] | None
) -> list[tuple[Array, Drive | None]]:
    def read(rate: Any, name: str) -> tuple[Array, Drive | None]:
        if callable(rate):
            return np.float64(1), drives.as_drive(rate, name, args)
        if not operators.is_number(rate):
            raise TypeError(f"{name} must be a number or a function of t, got {rate!r}.")
        if is_traced(rate):
            return as_double(rate), None
        value = operators.to_coeffs([rate], name)
        _check_rate(value, name)
        return value.real[0], None

    if rates is None:
        rates = 1.0
    # A function may be iterable too, as a NumPy polynomial is.
    lone = callable(rates) or operators.is_number(rates) or isinstance(rates, str | dict | set)
    if lone or not isinstance(rates, Iterable):
        return [read(rates, "rates")] * count
    rates = list(rates)
    if len(rates) != count:
        raise ValueError(f"rates has {len(rates)} entries for {count} jump_ops; give one for each.")
    return [read(rate, f"rates[{k}]") for k, rate in enumerate(rates)]
