"""The Eigen kernel: in A's eigenvectors any κ is a division, so each output pixel can have its own."""

import numpy as np

from mpimcom.arrays import Float64
from mpimcom.kernels.stamps.blas import diagonalise_lower
from mpimcom.kernels.stamps.search import Goal
from mpimcom.kernels.stamps.system import Solution, System

_STEPS = 13
_CHUNK = 32  # output pixels at a time, to stay in cache


def diagonalise(system: System) -> tuple[Float64, Float64]:
    vectors = system.dense().T
    with system.watch("factor"):
        return diagonalise_lower(vectors).astype(np.float64), vectors


def weights_and_quality(
    eigenvalues: Float64, b: Float64, kappa: Float64, norm: float
) -> tuple[Float64, Float64, Float64]:
    """Return T, U/C and Σ, with b and T as (output, eigenvector)."""
    weights = b / (eigenvalues + kappa[:, None])
    noise = np.einsum("ai,ai->a", weights, weights)
    return weights, 1 - (np.einsum("ai,ai->a", weights, b) + kappa * noise) / norm, noise


def solve_eigen(system: System, goal: Goal, decomposition: tuple[Float64, Float64]) -> Solution:
    eigenvalues, vectors = decomposition
    with system.watch("solve"):
        b, signals = system.flat_b.T @ vectors, vectors.T @ system.selection.signals()
    lowest, highest = goal.kappas[0], goal.kappas[-1]
    kappas = np.full(len(b), np.sqrt(lowest * highest) * system.norm)
    solution = Solution(np.empty((signals.shape[1], len(b))), np.empty(len(b)), np.empty(len(b)), kappas)
    with system.watch("search"):
        for start in range(0, len(b), _CHUNK):
            part = slice(start, start + _CHUNK)
            kappa = kappas[part]
            for step in range(_STEPS if highest > lowest else 0):
                lower = goal.wants_lower(*weights_and_quality(eigenvalues, b[part], kappa, system.norm)[1:])
                kappa *= (highest / lowest) ** (np.where(lower, -0.25, 0.25) / 2**step)
            weights, solution.leakage[part], solution.noise[part] = weights_and_quality(
                eigenvalues, b[part], kappa, system.norm
            )
            solution.signals[:, part] = (weights @ signals).T
    return solution
