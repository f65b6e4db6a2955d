"""Writing a block as FITS, in the form that PyIMCOM's readers expect."""

import gzip
import re
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from astropy.io import fits

from mpimcom.arrays import Float32, Mask
from mpimcom.config.model import Config
from mpimcom.dates import iso_date
from mpimcom.files import atomic
from mpimcom.geometry.block import BlockGeometry
from mpimcom.products.assembly import Coadd
from mpimcom.products.diagnostics import versions
from mpimcom.products.label import label_cards, state_size
from mpimcom.products.maps import ALL_MAPS, ERROR, FLAG_MEANINGS, FLAGS, MapKind, PlainKind, kind_for
from mpimcom.products.measurements import BlockMeasurements
from mpimcom.products.record import ExposureRecord
from mpimcom.products.units import stored_unit
from mpimcom.retry import retrying

NO_DATA_CARD = (True, "HDU NODATA marks the sky without data")
COLOUR_CARDS = {"PLANE1": "reached PSF less target", "PLANE2": "change, colour term 1", "PLANE3": "change, term 2"}
PASSBAND_CARDS = {
    "ROW1": "nm", "ROW2": "throughput", "ROW3": "reference photons per nm", "ROW4": "term 1", "ROW5": "term 2",
}  # fmt: skip
_GZIP_LEVEL = 4  # higher ones take far longer for 1% less
_ROW_WIDTH = 512
_APERTURES_ARCSEC = (0.1, 0.2, 0.3, 0.5, 1.0, 2.0)
_UNITS = {"ra": "degree", "dec": "degree", "pa": "degree", "seconds": "s", "mjd": "d", "psf_fwhm": "arcsec"}
_SKY_METHODS = {"U": "combs", "S": "combs", "T": "exact", "N": "local density"}


Cards = dict[str, object]  # by keyword: a value, or a value and its comment


def header_text(text: str) -> str:
    """FITS holds only printable ASCII, so anything else is written as its escape."""
    return re.sub(r"[^ -~]", lambda match: match[0].encode("unicode_escape").decode(), text)


def header(cards: Mapping[str, object]) -> Any:
    made = fits.Header()
    for name, value in cards.items():
        made[name] = header_text(value) if isinstance(value, str) else value
    if any(len(str(card)) > 80 for card in made.cards):
        made["LONGSTRN"] = "OGIP 1.0"
    return made


def config_hdu(config_json: str, cards: Mapping[str, object]) -> Any:
    rows = []
    for line in config_json.split("\n"):
        if len(line) > _ROW_WIDTH:  # readers strip each row, so no row may end on a space inside a string
            line = re.sub(r'"(?:\\.|[^"\\])*"', lambda match: match[0].replace(" ", r"\u0020"), line)
        rows += [line[start : start + _ROW_WIDTH] for start in range(0, len(line), _ROW_WIDTH)]
    column = fits.Column("text", f"A{_ROW_WIDTH}", array=rows, ascii=True)
    return fits.TableHDU.from_columns([column], header(cards), name="CONFIG")


def exposure_hdus(exposures: Sequence[ExposureRecord], weights: Float32, estimated: bool = False) -> list[Any]:
    """Return INDATA, INWEIGHT and INWTFLAT."""
    formats = {"obsid": "J", "sca": "I", "ra": "D", "dec": "D", "pa": "D", "valid": "L"}
    formats |= {"seconds": "D", "mjd": "D", "noise": "D", "weight": "D", "outliers": "J"}
    formats |= dict.fromkeys(("background", "scatter", "read_noise", "psf_fwhm", "psf_area"), "D")
    formats |= {"psf_ellipticity": "D", "misfit": "D", "misfit_sources": "J"}
    columns = [
        fits.Column(name, code, unit=_UNITS.get(name), array=[getattr(row, name) for row in exposures])
        for name, code in formats.items()
    ]
    outlines = np.array([row.outline or [np.nan] * 8 for row in exposures]).reshape(-1, 8)
    columns.append(fits.Column("outline", "8D", unit="degree", array=outlines))
    for name in ("file", "digest"):
        texts = [header_text(getattr(row, name)) for row in exposures]
        columns.append(fits.Column(name, f"{max(map(len, texts), default=1) or 1}A", array=texts))
    targets, count, rows, stamps = weights.shape
    flat = weights.transpose(0, 2, 1, 3).reshape(targets * rows, count * stamps)
    cards = {"ESTIMATE": True, "METHOD": _SKY_METHODS["N"]} if estimated else {}
    return [
        fits.BinTableHDU.from_columns(columns, name="INDATA"),
        fits.ImageHDU(weights, header(cards), name="INWEIGHT"),
        fits.ImageHDU(flat, name="INWTFLAT"),
    ]


def packing(stream: BinaryIO) -> gzip.GzipFile:
    """With no name or date in it, so that equal blocks give equal files."""
    return gzip.GzipFile("", "wb", _GZIP_LEVEL, stream, mtime=0)


def stream_hdus(hdus: Sequence[Any], stream: Any) -> None:
    """Write a FITS file's bytes, with checksums."""
    whole = fits.HDUList(list(hdus))
    whole.update_extend()
    state_size(whole)
    whole.writeto(stream, output_verify="silentfix", checksum=True)


def save_hdus(hdus: Sequence[Any], path: Path, packed: bool = False) -> None:
    """Write straight to `path`. The caller sees to it that no reader finds half a file."""
    with open(path, "wb") as plain, packing(plain) if packed else nullcontext(plain) as stream:
        stream_hdus(hdus, stream)


def write_fits(path: Path, hdus: Sequence[Any]) -> None:
    def write() -> None:
        with atomic(path) as temporary:
            save_hdus(hdus, temporary, path.suffix.lower() == ".gz")

    retrying(write)


def block_hdus(
    config: Config, geometry: BlockGeometry, coadd: Coadd, exposures: Sequence[ExposureRecord], partial: bool = False
) -> list[Any]:
    wcs = geometry.projection.fits_cards()
    wcs_cards = {"WCSAXES": 2, **wcs}
    primary: Cards = {
        **wcs_cards,
        **label_cards(config, geometry),
        "CREATOR": f"mpimcom {versions()['mpimcom']}",
        "LAKERNEL": config.kernel.name,
        "BUNIT": (stored_unit(config), "of SCI"),
        "PARTIAL": (partial, "made from the checkpoint of an unfinished block"),
        **{f"LAYER{k}": name for k, name in enumerate(config.layers)},
    }
    if coadd.no_data is not None and coadd.no_data.any():
        primary["NODATA"] = NO_DATA_CARD
    if config.exposure_format.is_calibrated:
        primary["FLUXUNIT"] = config.flux_unit.replace(" ", ""), f"of SCI, per {config.native_arcsec:g} arcsec pixel"
    primary |= date_cards([record for record, weights in zip(exposures, coadd.weights[0]) if weights.any()])
    labels = {
        "TILESCHM": config.tile_scheme,
        "RERUN": config.rerun,
        "MOSAIC": config.mosaic,
        "FILTER": config.band,
        **dict(zip(("BLOCKX", "BLOCKY"), geometry.index)),
        **{f"V{name.upper()}"[:8]: version for name, version in versions().items()},
    }
    hdus = [
        fits.PrimaryHDU(np.ascontiguousarray(coadd.layers), header(primary)),
        config_hdu(config.to_json(), labels),
        *exposure_hdus(exposures, coadd.weights, config.kernel.is_tiled),
    ]
    for kind in (kind_for(ALL_MAPS[letter], coadd.maps[letter]) for letter in config.maps if letter in coadd.maps):
        cards = {**wcs_cards, **map_cards(kind, config)}
        hdus.append(fits.ImageHDU(kind.encode(coadd.maps[kind.letter]), header(cards), name=kind.hdu))
    if coadd.correlation is not None:
        cards = correlation_cards(coadd.correlation[0], geometry.pixel_arcsec)
        hdus.append(fits.ImageHDU(coadd.correlation, header(cards), name="NOISECOR"))
    if coadd.no_data is not None and coadd.no_data.any():
        hdus.append(no_data_hdu(coadd.no_data))
    if coadd.target_psf is not None:
        hdus.append(fits.ImageHDU(coadd.target_psf, name="TARGET"))
    if coadd.psfs and coadd.passband:
        hdus.append(fits.ImageHDU(coadd.psfs.stamps, header(COLOUR_CARDS), name="PSFCOLOR"))
        hdus.append(fits.ImageHDU(coadd.psfs.places, name="PSFPLACE"))
        hdus.append(fits.ImageHDU(coadd.passband.table(), header(PASSBAND_CARDS), name="PASSBAND"))
    return hdus


def checks_hdu(checks: BlockMeasurements) -> Any:
    return fits.ImageHDU(checks.star_stack, header(checks.cards()), name="CHECKS")


def date_cards(exposures: Sequence[ExposureRecord]) -> Cards:
    """From the first start to the last end, of the exposures that state their dates."""
    spans = [(record.mjd, record.mjd + record.seconds / 86400) for record in exposures if record.mjd]
    cards: Cards = {}
    for name, mjd in (("BEG", np.min(spans)), ("AVG", np.mean(spans)), ("END", np.max(spans))) if spans else ():
        cards |= {f"MJD-{name}": float(mjd), f"DATE-{name}": iso_date(float(mjd))}
    return cards


def map_cards(kind: MapKind, config: Config) -> Cards:
    if kind is ERROR:
        return {"BUNIT": stored_unit(config), "ESTIMATE": (True, "see docs/cleaning.md")}
    if kind is FLAGS:
        return {f"FLAG{flag.value}": (flag.name, meaning) for flag, meaning in FLAG_MEANINGS.items()}
    if isinstance(kind, PlainKind):
        return {"QUANTITY": (kind.symbol, kind.meaning)}
    cards: Cards = {"UNIT": (kind.unit, kind.comment)}
    if config.kernel.is_tiled:
        cards |= {
            "ESTIMATE": (kind.letter != "T", "see docs/sky.md for the errors"),
            "METHOD": _SKY_METHODS[kind.letter],
        }
    return cards


def correlation_cards(correlation: Float32, pixel_arcsec: float) -> Cards:
    from mpimcom.products.correlation import aperture_factor

    cards: Cards = {"PIXSCALE": (pixel_arcsec, "arcsec")}
    for radius in (radius for radius in _APERTURES_ARCSEC if radius > pixel_arcsec):
        if np.isfinite(factor := aperture_factor(correlation, radius / pixel_arcsec)):
            comment = f"sum's error over ERR's, radius {radius} arcsec"
            cards[f"APER{round(radius * 100):03d}"] = round(factor, 3), comment
    return cards


def no_data_hdu(no_data: Mask) -> Any:
    return fits.ImageHDU(no_data.astype(np.uint8), name="NODATA")
