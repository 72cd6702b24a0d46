"""Gradients of `lindblad.exact` for 40 random models, against finite differences of QuTiP's values.

Run from the checkout as `python -m benchmarks.devices.exact`. A third of the models are constant,
a third have pulses, and a third are taken to their steady state.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pennylane as qp
import qutip

from tests.evolution_cases import Case, differences, random_case


def with_pulses(case, rng):
    """A Gaussian pulse on a carrier, and a rate that varies. Four more numbers describe them."""

    def terms(p):
        hamiltonian, jumps, (first, second), t = case.terms(p)

        def pulse(t):
            return (
                3 * p[6] * jnp.exp(-(((t - p[7] / 2) / (p[8] / 4)) ** 2)) * jnp.cos(10 * p[9] * t)
            )

        rates = [lambda t: first * (1 + t**2), second]
        return [*hamiltonian, (qp.Y(0), pulse)], jumps, rates, t

    return case._replace(terms=terms, point=np.append(case.point, rng.uniform(0.3, 1, 4)))


class SteadyCase(Case):
    def exact(self, p):
        terms, jumps, rates, _ = self.terms(p)
        order = range(self.spins)

        def qobj(op):
            return qutip.Qobj(np.array(qp.matrix(op, order)))

        collapse = [np.sqrt(rate) * qobj(jump) for jump, rate in zip(jumps, rates, strict=True)]
        state = qutip.steadystate(sum(qobj(op) for op, _ in terms), collapse)
        after = qobj(qp.tape.make_qscript(self.gates)(p, 1))
        return qutip.expect(qobj(self.observable()), after * state * after.dag()).real


def in_the_limit(case):
    """Every spin also decays a little, so that the limit is unique."""

    def terms(p):
        hamiltonian, jumps, rates, _ = case.terms(p)
        decays = [(qp.X(j) - 1j * qp.Y(j)) / 2 for j in range(case.spins)]
        return (
            hamiltonian,
            [*jumps, *decays],
            [rates[0], rates[1] + 0.1, *[0.1 * p[5]] * case.spins],
            np.inf,
        )

    return SteadyCase(*case._replace(terms=terms))


def main():
    jax.config.update("jax_enable_x64", True)
    errors = {"constant": [], "pulses": [], "steady": []}
    for seed in range(40):
        kind = list(errors)[seed // 3 % 3]
        case = random_case(seed)
        if kind != "constant":
            rng = np.random.default_rng(seed)
            case = with_pulses(case, rng) if kind == "pulses" else in_the_limit(case)
        gradient = jax.jit(jax.grad(case.qnode(qp.device("lindblad.exact"))))(case.point)
        errors[kind].append(np.abs(gradient - differences(case.exact, case.point, 1e-4)).max())
    for kind, own in errors.items():
        print(f"{len(own)} {kind}: the largest error is {max(own):.0e}.")
    assert max(map(max, errors.values())) < 1e-5


if __name__ == "__main__":
    main()
