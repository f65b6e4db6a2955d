"""Parameters that exposures share in part. Each is kept in the proportion that the data show it to be real."""

from typing import NamedTuple

import numpy as np

from mpimcom.arrays import Float64, Integers, Mask

_ROUNDS = 8


class Priors(NamedTuple):
    """An exposure's parameters are a shared part plus its own. Each array is by parameter."""

    centre: Float64  # of the shared part
    shared_widths: Float64  # σ
    own_widths: Float64  # the greatest σ
    families: Integers  # parameters of one family have one σ, which is learnt
    is_shrunk: Mask  # where the shared σ is learnt too


def _covariances(matrices: Float64, widths: Float64) -> Float64:
    """Return (matrix + 1 / widths²)⁻¹, also for widths of 0."""
    scales = np.outer(widths, widths)
    return np.linalg.inv(np.eye(len(widths)) + matrices * scales) * scales


def _learnt(widths: Float64, means: Float64, variances: Float64, families: Integers, most: Float64) -> Float64:
    """MacKay's step towards the likeliest widths: the power that was fitted, over the count that the data fix."""
    fixed = np.where(widths > 0, 1 - variances / np.maximum(widths, 1e-30) ** 2, 0).sum(0)
    power = np.bincount(families, (means**2).sum(0)) / np.maximum(np.bincount(families, fixed), 1e-6)
    return np.minimum(np.sqrt(power)[families], most)


def shrunk(matrices: Float64, rights: Float64, priors: Priors) -> tuple[Float64, Float64, Float64]:
    """Solve each exposure's normal equations together. Return the shared part, each own part, and the own widths."""
    rights = rights - matrices @ priors.centre
    shared_widths, own_widths = priors.shared_widths, priors.own_widths
    for _ in range(_ROUNDS):
        own_covariances = _covariances(matrices, own_widths)
        passed_on = np.eye(len(own_widths)) - matrices @ own_covariances  # what an own part leaves to the shared one
        shared_covariance = _covariances((passed_on @ matrices).sum(0), shared_widths)
        shared = shared_covariance @ (passed_on @ rights[..., None]).sum(0)[:, 0]
        own = (own_covariances @ (rights - matrices @ shared)[..., None])[..., 0]

        links = own_covariances @ matrices
        own_variances = np.einsum("eii->ei", own_covariances) + (links @ shared_covariance * links).sum(2)
        own_widths = _learnt(own_widths, own, own_variances, priors.families, priors.own_widths)
        variances = np.diag(shared_covariance)[None]
        learnt = _learnt(shared_widths, shared[None], variances, priors.families, priors.shared_widths)
        shared_widths = np.where(priors.is_shrunk, learnt, shared_widths)
    return priors.centre + shared, own, own_widths
