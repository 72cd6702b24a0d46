"""The XX chain with dephasing, whose covariance obeys a closed equation.

For H = Σ J_j (X_j X_{j+1} + Y_j Y_{j+1}) + Σ h_j Z_j and the jumps √γ_j Z_j, the Jordan–Wigner
fermions have n_j = (1 − Z_j) / 2. Then C_jk = ⟨c_k† c_j⟩ obeys

    dC/dt = −i [M, C] − 2 (γ_j + γ_k) (1 − δ_jk) C_jk,    M_{j,j+1} = 2 J_j,    M_jj = −2 h_j.
"""

import jax
import jax.numpy as jnp
import numpy as np


def magnetisation(couplings, fields, rates, bits, duration, steps=400):
    """⟨Z_j⟩ from a basis state, by Runge and Kutta's fourth-order steps. JAX can trace it."""
    hopping = 2 * (jnp.diag(couplings, 1) + jnp.diag(couplings, -1) - jnp.diag(fields))
    damping = 2 * (rates[:, None] + rates) * (1 - np.eye(len(rates)))
    dt = duration / steps

    def slope(c):
        return -1j * (hopping @ c - c @ hopping) - damping * c

    def step(c, _):
        k1 = slope(c)
        k2 = slope(c + dt / 2 * k1)
        k3 = slope(c + dt / 2 * k2)
        return c + dt / 6 * (k1 + 2 * k2 + 2 * k3 + slope(c + dt * k3)), None

    covariance, _ = jax.lax.scan(step, jnp.diag(np.array(bits, complex)), length=steps)
    return 1 - 2 * covariance.diagonal().real
