"""The Cholesky kernel.

T is never formed. A signal's coadd is b·(A + κ)⁻¹I, one solve, and Σ and U come from solves for a small basis
of b. A few output pixels are also solved for directly, as probes of both that basis and float32.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpimcom.arrays import Float64, Reals
from mpimcom.kernels.stamps.basis import Basis
from mpimcom.kernels.stamps.factor import Factor
from mpimcom.kernels.stamps.search import Goal, mix_nodes
from mpimcom.kernels.stamps.system import Solution, System
from mpimcom.workspace import Workspace

_DROPPED_LEAKAGE = 1.5e-9  # the mean U/C that the basis may cost
_DROPPED_LEAKAGE_IN_SEARCH = 1e-11  # there U decides κ, and so the image
_FLOAT32_CONDITION = 2e6  # above this, float32 is not tried
_REFINED = 2e-6
_MOST_REFINEMENTS = 4
_PROBES = 12
_GOLDEN = (5**0.5 - 1) / 2  # spreads them evenly over the stamp
_PROBE_LEAKAGE = 0.019, 3e-6  # rms error over (U/C + the second number), so that 99% of pixels are within 0.02 dex
_PROBE_NOISE = 7e-4  # rms, so that 99% of pixels are within 0.001 dex


@dataclass
class _Node:
    """The solution at one κ. `modes` is (A + κ)⁻¹ times the basis."""

    kappa: float
    signals: Float64
    modes: Reals
    d: Float64
    noise: Float64

    def leakage(self, norm: float) -> Float64:
        return 1 - (self.d + self.kappa * self.noise) / norm


def _refine(system: System, factor: Factor, kappa: float, rhs: Float64, x: Float64) -> bool:
    """Improve a float32 solution against the float64 A. Return False if that stalls."""
    previous, signals = 1.0, x.shape[1] - _PROBES
    for _ in range(_MOST_REFINEMENTS):
        correction = factor.solve(rhs - system.multiply(x) - kappa * x)
        x += correction
        size = float((np.linalg.norm(correction, axis=0) / np.maximum(np.linalg.norm(x, axis=0), 1e-300)).max())
        if size * size <= _REFINED * previous:  # what the next correction would be
            return True
        if not size < 0.1 * previous:
            return False
        # One step is enough for the probes: they only have to judge errors far larger than theirs.
        previous, rhs, x = size, rhs[:, :signals], x[:, :signals]
    return False


class _Stamp:
    def __init__(self, system: System, factor: Factor, workspace: Workspace, dropped: float | None) -> None:
        self.system, self.factor, self.workspace = system, factor, workspace
        self.events: Counter[str] = Counter()
        side = system.b.shape[1]
        self.probes = (np.arange(0.5, _PROBES) * _GOLDEN % 1 * side).astype(int) * side
        self.probes += (np.arange(0.5, _PROBES) / _PROBES * side).astype(int)
        self.rhs = np.hstack([system.selection.signals(), system.flat_b[:, self.probes]])
        self.scale = np.maximum(np.abs(self.rhs).max(0), 1e-300)  # keeps any unit within float32's range
        self.rhs /= self.scale
        with system.watch("basis"):
            self.basis = None if dropped is None else Basis.of(system.b, dropped * system.norm * side**2)

    def _solve(self, kappa: float, keep: bool) -> _Node | None:
        """Use the present factor. Return None where the result is not good enough."""
        system, factor, basis = self.system, self.factor, self.basis
        rank, dtype = basis.rank if basis else 0, factor.lower.dtype
        shape = len(system), rank + self.rhs.shape[1]
        work = np.empty(shape, dtype) if keep else self.workspace.array("solutions", shape, dtype)
        work[:, rank:] = self.rhs
        modes = work[:, :rank]
        if basis:
            modes[:] = basis.coefficients
        with system.watch("solve"):
            factor.forward(work)
            exact = self.workspace.array("gram", modes.shape)
            exact[:] = modes  # U is a small difference, so its sum is taken in float64
            d_gram = exact.T @ exact
            factor.backward(work)
            noise_gram = modes.T @ modes
        x = work[:, rank:].astype(np.float64)
        with system.watch("refine"):
            if dtype == np.float32 and not _refine(system, factor, kappa, self.rhs, x):
                return None
            x *= self.scale
            coadds, probes = x[:, :-_PROBES].T @ system.flat_b, x[:, -_PROBES:]
        if basis is None:
            unknown = np.full(coadds.shape[1], np.nan)
            return _Node(kappa, coadds, modes, unknown, unknown)
        with system.watch("basis"):
            node = _Node(kappa, coadds, modes, basis.diagonal(d_gram), basis.diagonal(noise_gram))
        noise = (probes**2).sum(0)
        leakage = 1 - ((probes * system.flat_b[:, self.probes]).sum(0) + kappa * noise) / system.norm
        leakage_error = np.abs(node.leakage(system.norm)[self.probes] - leakage) / (abs(leakage) + _PROBE_LEAKAGE[1])
        noise_error = np.abs(node.noise[self.probes] - noise) / (noise + 1e-6)
        good = (
            np.sqrt(np.mean(leakage_error**2)) < _PROBE_LEAKAGE[0] and np.sqrt(np.mean(noise_error**2)) < _PROBE_NOISE
        )
        return node if good or keep or (dtype == np.float64 and basis.rank == coadds.shape[1]) else None

    def node(self, kappa: float, mixed: bool, keep: bool) -> _Node:
        system, factor = self.system, self.factor
        flops = factor.flops
        node = None
        if mixed:
            largest_eigenvalue = np.abs(system.flat_b[:, self.probes]).sum(0).max()
            if largest_eigenvalue < _FLOAT32_CONDITION * kappa and factor.compute(system, kappa, np.float32):
                node = self._solve(kappa, keep)
            self.events["float64_fallbacks"] += node is None
        if node is None and not factor.compute(system, kappa, np.float64):
            self.events["raised_diagonals"] += 1
            kappa = factor.repair(system, kappa)
        while node is None and (node := self._solve(kappa, keep)) is None:
            self.events["full_rank_fallbacks"] += 1
            self.basis = Basis.of(system.b, 0.0)
        self.events["factor_flops"] += int(factor.flops - flops)
        return node


def _mixed(stamp: _Stamp, nodes: list[_Node], goal: Goal) -> Solution:
    basis = stamp.basis
    assert basis is not None
    d = np.stack([node.d for node in nodes], axis=1)
    n = np.empty((*d.shape, len(nodes)))
    e = np.empty_like(n)
    for p, node in enumerate(nodes):
        for q in range(p + 1):
            with stamp.system.watch("solve"):
                n[:, p, q] = n[:, q, p] = node.noise if p == q else basis.diagonal(node.modes.T @ nodes[q].modes)
            e[:, p, q] = e[:, q, p] = d[:, p] - nodes[q].kappa * n[:, p, q]
    with stamp.system.watch("search"):
        return mix_nodes(goal, stamp.system.norm, np.stack([node.signals for node in nodes]), d, e, n)


def solve_cholesky(
    systems: Sequence[System], goal: Goal, workspace: Workspace, mixed: bool = True, quality: bool = True
) -> list[Solution]:
    """Solve the systems of one call of `select`. Without `quality`, one κ gives no U or Σ."""
    searching = len(goal.kappas) > 1
    norm = systems[0].norm
    factor = Factor(workspace, max(map(len, systems)))
    dropped = (_DROPPED_LEAKAGE_IN_SEARCH if searching else _DROPPED_LEAKAGE) * goal.kappas[0] * norm
    stamps = [_Stamp(system, factor, workspace, dropped if quality or searching else None) for system in systems]
    by_kappa = [[stamp.node(k * norm, mixed and not searching, searching) for stamp in stamps] for k in goal.kappas]
    solutions = []
    for stamp, nodes in zip(stamps, zip(*by_kappa)):
        if searching:
            solution = _mixed(stamp, list(nodes), goal)
        else:
            (node,) = nodes
            solution = Solution(node.signals, node.leakage(norm), node.noise, np.full_like(node.d, node.kappa))
        solution.events = stamp.events
        solutions.append(solution)
    return solutions
