"""The Iterative kernel: conjugate gradients for each output pixel, on the inputs within its own circle."""

import math

import numpy as np

from mpimcom.arrays import Float64, Mask
from mpimcom.kernels.stamps.patches import patches
from mpimcom.kernels.stamps.search import Goal, mix_nodes
from mpimcom.kernels.stamps.system import Solution, System
from mpimcom.kernels.stamps.thin_product import symmetric_product
from mpimcom.simd import HAS_WIDE_VECTORS, compiled
from mpimcom.workspace import Workspace, aligned

_FLOOR = 1e-32
_PATCH = 4, 4 if HAS_WIDE_VECTORS else 3  # output pixels, which fill the registers of `symmetric_product`


@compiled("void(f8, f8[:, ::1], f8[:, ::1], f8[:, ::1], f8[:, ::1], f8[:, ::1], f8[::1], b1[::1], f8[:, ::1])")
def _advance(
    kappa: float, mask: Float64, product: Float64, x: Float64, residual: Float64, direction: Float64,
    rho: Float64, active: Mask, scratch: Float64,
) -> None:  # fmt: skip
    """One step for each active column, given A times its direction."""
    inputs, columns = x.shape
    alpha, beta = scratch[0], scratch[1]
    for c in range(columns):
        alpha[c] = beta[c] = 0
    for i in range(inputs):
        for c in range(columns):
            product[i, c] = mask[i, c] * product[i, c] + kappa * direction[i, c]
            alpha[c] += product[i, c] * direction[i, c]
    for c in range(columns):
        alpha[c] = rho[c] / alpha[c] if active[c] else 0.0
    for i in range(inputs):
        for c in range(columns):
            x[i, c] += alpha[c] * direction[i, c]
            residual[i, c] -= alpha[c] * product[i, c]
            beta[c] += residual[i, c] ** 2
    for c in range(columns):
        rho[c], beta[c] = beta[c], beta[c] / rho[c] if active[c] else 0.0
    for i in range(inputs):
        for c in range(columns):
            direction[i, c] = beta[c] * direction[i, c] + residual[i, c]


def masked_cg(a: Float64, kappa: float, b: Float64, mask: Float64, tolerance: float, steps: int) -> tuple[Float64, int]:
    """Solve for each row of b on its own masked part of A + κ. Also return how many rows ran out of steps."""
    vectors = aligned((5, len(a), math.prod(_PATCH)))
    vectors[:] = 0
    kept, product, x, residual, direction = vectors
    kept[:, : len(b)] = mask.T
    residual[:, : len(b)] = direction[:, : len(b)] = (b * mask).T
    rho = (residual**2).sum(0)
    limit, scratch = np.maximum(tolerance**2 * rho, 1e-300), np.empty((2, rho.size))
    active = rho >= limit
    for _ in range(steps):
        if not active.any():
            break
        symmetric_product(a, direction, product)
        _advance(kappa, kept, product, x, residual, direction, rho, active, scratch)
        active &= rho >= limit
    return x[:, : len(b)].T, int(active.sum())


def solve_iterative(
    system: System, goal: Goal, radius: float, tolerance: float, steps: int, workspace: Workspace
) -> Solution:
    kappas = np.array(goal.kappas) * system.norm
    inputs = system.selection.signals()
    outputs = system.flat_b.shape[1]
    signals = np.empty((len(kappas), inputs.shape[1], outputs))
    d = np.empty((outputs, len(kappas)))
    e, n = np.empty((2, outputs, len(kappas), len(kappas)))
    unconverged = 0
    for patch in patches(system, radius, _PATCH, workspace, whole=len(kappas) > 1):
        with system.watch("solve"):
            mask = (patch.distance < radius).astype(float)
            solved = [masked_cg(patch.a, kappa, patch.b, mask, tolerance, steps) for kappa in kappas]
            weights = np.stack([x for x, _ in solved])
            unconverged += sum(count for _, count in solved)
            signals[:, :, patch.outputs] = (weights @ inputs[patch.inputs]).transpose(0, 2, 1)
            d[patch.outputs] = np.einsum("pai,ai->ap", weights, patch.b)
            n[patch.outputs] = np.einsum("pai,qai->apq", weights, weights)
            if len(kappas) > 1:  # the solves are not exact, so the short formula for T A T doesn't hold
                e[patch.outputs] = np.einsum("pai,qai->apq", weights @ patch.a, weights)
    if len(kappas) > 1:
        solution = mix_nodes(goal, system.norm, signals, d, e, n)
    else:
        noise = n[:, 0, 0]
        solution = Solution(signals[0], 1 - (d[:, 0] + kappas[0] * noise) / system.norm, noise, kappas.repeat(outputs))
    solution.leakage, solution.noise = np.maximum(solution.leakage, _FLOOR), np.maximum(solution.noise, _FLOOR)
    solution.events["unconverged"] = unconverged
    return solution
