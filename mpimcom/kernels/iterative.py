"""The Iterative kernel: conjugate gradients for each output pixel, on the inputs within its own circle."""

import numpy as np

from mpimcom.arrays import Array
from mpimcom.kernels.patches import patches
from mpimcom.kernels.search import Goal, mix_nodes
from mpimcom.kernels.system import Solution, System
from mpimcom.kernels.workspace import Workspace

_FLOOR = 1e-32


def masked_cg(a: Array, kappa: float, b: Array, mask: Array, tolerance: float, steps: int) -> tuple[Array, int]:
    """Solve for each row of b on its own masked part of A + κ. Also return how many rows ran out of steps."""
    x = np.zeros_like(b)
    residual = b * mask
    direction = residual.copy()
    rho = np.einsum("ai,ai->a", residual, residual)
    limit = tolerance**2 * rho
    rows = np.arange(len(b))
    for step in range(steps + 1):
        active = (rho >= limit) & (rho > 0)
        if not active.all():
            rows, rho, limit, residual, direction, mask = (
                v[active] for v in (rows, rho, limit, residual, direction, mask)
            )
        if not rows.size or step == steps:
            break
        product = direction @ a
        product *= mask
        if kappa:
            product += kappa * direction
        alpha = (rho / np.einsum("ai,ai->a", direction, product))[:, None]
        x[rows] += alpha * direction
        residual -= alpha * product
        previous, rho = rho, np.einsum("ai,ai->a", residual, residual)
        direction *= (rho / previous)[:, None]
        direction += residual
    return x, rows.size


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
    for patch in patches(system, radius, workspace):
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
