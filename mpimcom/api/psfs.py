"""PSFs as a caller holds them: photutils models, arrays and files."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from mpimcom.errors import ConfigError, one_line
from mpimcom.exposures.array_exposure import ArrayExposure
from mpimcom.exposures.inputs import Image, is_pair, is_path
from mpimcom.exposures.psf_files import PsfImage

_MODEL_OVERSAMPLING = 6
_MODEL_RADIUS = 16  # pixels


def _drawn(model: Any) -> Any:
    """Return one of astropy's models on oversampled pixels."""
    model = model.copy()
    model.x_0, model.y_0 = 0, 0
    reach = _MODEL_RADIUS * _MODEL_OVERSAMPLING
    y, x = np.mgrid[-reach : reach + 1, -reach : reach + 1] / _MODEL_OVERSAMPLING
    return model(x, y)


def psf_image(given: Any, name: str) -> PsfImage:
    """An array is on the exposure's own pixels, unless it comes as (array, oversampling)."""
    if is_path(given):
        return PsfImage.read(Path(given))
    cards: dict[str, Any] = {"PIXRESP": True}
    try:
        if hasattr(given, "oversampling") and np.ndim(given.data) >= 2:
            if len(set(np.ravel(given.oversampling))) > 1:
                raise ValueError("it must have one oversampling along both axes")
            pixels, oversampling = given.data, np.ravel(given.oversampling)[0]
            if hasattr(given, "grid_xypos"):  # as STPSF saves a grid
                cards |= {f"HIERARCH DET_YX{k}": f"({y:f}, {x:f})" for k, (x, y) in enumerate(given.grid_xypos)}
            else:
                cards |= {"CRPIX1": given.origin[0] + 1, "CRPIX2": given.origin[1] + 1}
        elif hasattr(given, "x_0"):
            pixels, oversampling = _drawn(given), _MODEL_OVERSAMPLING
        else:
            pixels, oversampling = given if is_pair(given) else (given, 1)
        return PsfImage(name, np.array(pixels, float), fits.Header(cards | {"OVERSAMP": float(oversampling)}))
    except (TypeError, ValueError, AttributeError) as error:
        raise ConfigError(f"{name}: {one_line(error)}") from None


def given_psfs(psf: Any, images: Sequence[Image]) -> Path | PsfImage | list[PsfImage] | None:
    """Return the argument `psf` as a file or an image for all the exposures, or as an image for each."""
    if psf is None:
        own = [image.image.psf if isinstance(image, ArrayExposure) else None for image in images]
        if not own or any(each is None for each in own):
            return None
        psf = own
    if is_path(psf):
        return Path(psf)
    if not isinstance(psf, list | tuple) or (is_pair(psf) and np.ndim(psf[1]) == 0):
        return psf_image(psf, "psf")
    if len(psf) != len(images):
        raise ConfigError(f"psf: {len(psf)} PSFs need a list of as many images")
    return [psf_image(each, f"psf {number}") for number, each in enumerate(psf)]


def given_target(given: Any) -> Path | PsfImage | None:
    """Return the argument `target_psf`: a path, an HDU with PIXSCALE, or (array, the side of its pixels in arcsec)."""
    if given is None or is_path(given):
        return given and Path(given)
    try:
        pixels, header = (
            (given[0], fits.Header({"PIXSCALE": given[1]})) if is_pair(given) else (given.data, given.header)
        )
        image = PsfImage("target_psf", np.array(pixels, float), header)
    except (TypeError, ValueError, AttributeError) as error:
        raise ConfigError(f"target_psf: {one_line(error)}") from None
    image.as_target()  # which checks it
    return image
