"""The settings that put a mosaic on one of the mission's skycells."""

import math
from collections.abc import Mapping
from typing import Any

from pydantic import ValidationError

from mpimcom.config.keys import Settings
from mpimcom.errors import InputError
from mpimcom.geometry.skycell import SkyCell
from mpimcom.geometry.sphere import separation_deg, sky_angles, unit_vectors

_STAMP_ARCSEC = 1.35
_NARROWEST_BLOCK_ARCSEC = 35.0
_WIDEST_BLOCK_ARCSEC = 140.0  # wide blocks spend less on margins and on opening files
_SHALLOW = 8  # exposures. A block under more is made narrower, so that it holds no more pixels
_CENTRE_ERROR_ARCSEC = 0.5


def _checked_cell(info: Mapping[str, Any], source: object) -> SkyCell:
    """`vparity` says which way RA runs along x. Without it, the stated centre may still show the newer way."""
    if (parity := info.get("vparity")) not in (None, 1, -1):
        raise InputError(f"{source}: skycell_wcs_info: vparity is {parity!r}, expected 1 or -1")
    hands = (True, False) if parity is None else (parity == 1,)
    try:
        cells = [SkyCell.model_validate({**info, "mirrored": mirrored}) for mirrored in hands]
        stated = unit_vectors(float(info["ra_center"]), float(info["dec_center"])) if "ra_center" in info else None
    except ValidationError as error:
        fault = error.errors()[0]
        raise InputError(f"{source}: skycell_wcs_info: {fault['loc'][0]}: {fault['msg'].lower()}") from None
    except (KeyError, TypeError, ValueError):
        raise InputError(f"{source}: skycell_wcs_info: ra_center and dec_center must be numbers") from None
    for cell in cells:
        if stated is None or 3600 * separation_deg(cell.middle, stated) < _CENTRE_ERROR_ARCSEC:
            return cell
    raise InputError(f"{source}: skycell_wcs_info: its projection does not put the cell at its ra_center, dec_center")


def skycell_settings(info: Mapping[str, Any], source: object, depth: int = 0) -> Settings:
    """Return the keys of the grid that an association names, with blocks that suit so many exposures."""
    cell = _checked_cell(info, source)
    pixel_arcsec, side = round(cell.pixel_scale * 3600, 14), max(cell.nx, cell.ny)
    pixels = min(max(round(_STAMP_ARCSEC / pixel_arcsec), 6), 256)
    block_arcsec = max(_WIDEST_BLOCK_ARCSEC * math.sqrt(_SHALLOW / max(depth, _SHALLOW)), _NARROWEST_BLOCK_ARCSEC)
    blocks = math.ceil(side * pixel_arcsec / block_arcsec)
    centre = sky_angles(cell.middle)
    return {
        "SKYCELL": cell.model_dump(),
        "CTR": [round(float(angle), 8) for angle in centre],
        "BLOCK": blocks,
        "OUTSIZE": [2 * math.ceil(side / blocks / pixels / 2), pixels, pixel_arcsec],
    }
