"""The search for each output pixel's κ."""

from dataclasses import dataclass

import numpy as np

from mpimcom.arrays import Float64, Mask
from mpimcom.kernels.stamps.system import Solution

_NODE_STEPS = 12


@dataclass(frozen=True)
class Goal:
    """`kappas` are values of κ/C."""

    kappas: tuple[float, ...]
    leakage_target: float = 1e-6
    noise_ceiling: float = 0.5

    def wants_lower(self, leakage: Float64, noise: Float64) -> Mask:
        return (leakage > self.leakage_target) & (noise < self.noise_ceiling)


def mix_nodes(goal: Goal, norm: float, signals: Float64, d: Float64, e: Float64, n: Float64) -> Solution:
    """Find each pixel's best mix of the solutions T⁽ᵖ⁾ at the κ nodes.

    `signals` is (node, signal, pixel); d = T⁽ᵖ⁾·b is (pixel, node); e = T⁽ᵖ⁾ A T⁽ᑫ⁾ and n = T⁽ᵖ⁾·T⁽ᑫ⁾ are
    (pixel, node, node).
    """
    nodes = np.array(goal.kappas)
    d, e = d / norm, e / norm
    below = np.full(len(d), len(nodes) - 2)
    for p in range(len(nodes) - 2, 0, -1):
        below[(below == p) & goal.wants_lower(1 - 2 * d[:, p] + e[:, p, p], n[:, p, p])] -= 1
    kappa = np.sqrt(nodes[below] * nodes[below + 1])
    step = (nodes[below + 1] / nodes[below]) ** 0.25
    # Nodes can give the same T, or none, and then the mix is not unique.
    ridge = (1e-13 * np.abs(d).max(1) + 1e-200)[:, None, None] * np.eye(len(nodes))
    for _ in range(_NODE_STEPS):
        mix = np.linalg.solve(e + kappa[:, None, None] * n + ridge, d[..., None])[..., 0]
        noise = np.einsum("ap,apq,aq->a", mix, n, mix)
        leakage = 1 - np.einsum("ap,ap->a", mix, d) - kappa * noise
        kappa = np.where(goal.wants_lower(leakage, noise), kappa / step, kappa * step)
        step = np.sqrt(step)
    return Solution(np.einsum("psa,ap->sa", signals, mix), leakage, noise, kappa * norm)
