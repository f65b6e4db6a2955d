"""mpimcom truth"""

from mpimcom.cli import common, finished


def truth(source: finished.Source, output: finished.Output = None, assignments: common.Assignments = None) -> None:
    """Write the catalogue of injected stars and galaxies.

    It needs only the config.
    """
    from mpimcom.mosaic.truth import truth_hdus
    from mpimcom.products.writer import write_fits

    mosaic = finished.open_mosaic(source, assignments)
    path = finished.output_path(output, "_TruthCat.fits", [mosaic], [source])

    def write() -> None:
        hdus = truth_hdus(mosaic.config)
        write_fits(path, hdus)
        print(f"wrote {path}: " + ", ".join(f"{len(hdu.data):,} sources in {hdu.name}" for hdu in hdus[1:]))

    common.world().by_leader(write)
