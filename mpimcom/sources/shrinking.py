"""Parameters that exposures share in part. Each is kept in the proportion that the data show it to be real."""

from typing import NamedTuple

import numpy as np

from mpimcom.arrays import Float64, Integers, Mask

_ROUNDS = 8


class Priors(NamedTuple):
    """An exposure's parameters are a shared part plus its own. Each array is by parameter."""

    centre: Float64  # of the shared part
    shared_sigmas: Float64  # σ
    own_sigmas: Float64  # the greatest σ
    families: Integers  # parameters of one family have one σ, which is learnt
    is_shrunk: Mask  # where the shared σ is learnt too


def _covariances(matrices: Float64, sigmas: Float64) -> Float64:
    """Return (matrix + 1 / widths²)⁻¹, also for sigmas of 0."""
    scales = np.outer(sigmas, sigmas)
    return np.linalg.inv(np.eye(len(sigmas)) + matrices * scales) * scales


def _learnt(sigmas: Float64, means: Float64, variances: Float64, families: Integers, most: Float64) -> Float64:
    """MacKay's step towards the likeliest sigmas: the power that was fitted, over the count that the data fix."""
    fixed = np.where(sigmas > 0, 1 - variances / np.maximum(sigmas, 1e-30) ** 2, 0).sum(0)
    power = np.bincount(families, (means**2).sum(0)) / np.maximum(np.bincount(families, fixed), 1e-6)
    return np.minimum(np.sqrt(power)[families], most)


def shrunk(matrices: Float64, right_sides: Float64, priors: Priors) -> tuple[Float64, Float64, Float64]:
    """Solve each exposure's normal equations together. Return the shared part, each own part, and the own sigmas."""
    right_sides = right_sides - matrices @ priors.centre
    shared_sigmas, own_sigmas = priors.shared_sigmas, priors.own_sigmas
    for _ in range(_ROUNDS):
        own_covariances = _covariances(matrices, own_sigmas)
        passed_on = np.eye(len(own_sigmas)) - matrices @ own_covariances  # what an own part leaves to the shared one
        shared_covariance = _covariances((passed_on @ matrices).sum(0), shared_sigmas)
        shared = shared_covariance @ (passed_on @ right_sides[..., None]).sum(0)[:, 0]
        own = (own_covariances @ (right_sides - matrices @ shared)[..., None])[..., 0]

        links = own_covariances @ matrices
        own_variances = np.einsum("eii->ei", own_covariances) + (links @ shared_covariance * links).sum(2)
        own_sigmas = _learnt(own_sigmas, own, own_variances, priors.families, priors.own_sigmas)
        variances = np.diag(shared_covariance)[None]
        learnt = _learnt(shared_sigmas, shared[None], variances, priors.families, priors.shared_sigmas)
        shared_sigmas = np.where(priors.is_shrunk, learnt, shared_sigmas)
    return priors.centre + shared, own, own_sigmas
