"""Writing an analysis as files."""

import re
from pathlib import Path

from astropy.io import fits

from mpimcom.analysis.summary import Analysis
from mpimcom.files import atomic
from mpimcom.products.protection import require_replaceable
from mpimcom.products.writer import Cards, header, write_fits


def write_tables(analysis: Analysis, folder: Path, form: str) -> list[Path]:
    """`form` is fits or ecsv. 2D spectra are FITS images in either case."""
    tables = {"blocks": analysis.blocks}
    tables |= {f"histogram_{name.lower()}": table for name, table in analysis.histograms.items()}
    tables |= {f"spectrum_1d_{layer}": table for layer, table in analysis.spectra_1d.items()}
    for layer, stars in analysis.stars.items():
        tables |= {f"stars_{layer}": stars, f"statistics_{layer}": analysis.statistics(layer)}
        tables[f"correlations_{layer}"] = analysis.correlations(layer)
    tables |= {f"galaxies_{layer}": table for layer, table in analysis.galaxies.items()}
    lensing = analysis.lensing
    found = {"lensing": lensing.requirements, "lensing_trends": lensing.trends, "lensing_rho": lensing.rho}
    tables |= {name: table for name, table in found.items() if len(table)}

    def path_of(name: str, ending: str) -> Path:
        path = folder / (re.sub(r"[^\w.+-]", "_", name) + f".{ending}")
        require_replaceable(path, [analysis.mosaic.config])
        return path

    written = []
    for name, table in tables.items():
        if form == "fits" and "FIDELITY" in (upper := {column.upper(): column for column in table.colnames}):
            table = table.copy()  # FITS has no unit dB
            for column in (upper[key] for key in upper if key.endswith("FIDELITY")):
                table[column].unit, table.meta["comments"] = None, ["Fidelities are in dB."]
        written.append(path_of(name, form))
        with atomic(written[-1]) as temporary:
            table.write(temporary, format="fits" if form == "fits" else "ascii.ecsv")
    for layer, power in analysis.spectra_2d.items():
        cards: Cards = {"BUNIT": "arcsec2", "LAYER": layer}
        for axis in "12":
            step = 1 / (len(power) * analysis.mosaic.first.pixel_arcsec)
            cards |= {
                f"CRPIX{axis}": len(power) / 2 + 9 / 16,
                f"CRVAL{axis}": 0.0,
                f"CDELT{axis}": step,
                f"CUNIT{axis}": "arcsec-1",
            }
        written.append(path_of(f"spectrum_2d_{layer}", "fits"))
        write_fits(written[-1], [fits.PrimaryHDU(power, header(cards))])
    return written
