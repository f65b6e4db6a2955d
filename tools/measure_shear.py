#!/usr/bin/env python3
"""Measure the end-to-end shear biases of docs/lensing.md, from raw Level 2 files with faults.

    python tools/measure_shear.py [--only PART ...] [--metadetect PYTHON] [--work FOLDER] [--write-docs]

A part is a field, such as `H158-1` with galaxies at known positions, or `random-1` with them at random ones. Each
takes about four minutes on one core, and metadetect adds three. Coadds and results are kept in the work folder, so
delete that to measure changed code. The table pools the fields of each kind that are there. The status is 1 unless, in
every band, AnaCal's |m| is within the coadd's share of the budget, with an uncertainty under 4e-5.
"""

import argparse
import json
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

from mpimcom.parallel.launcher import single_threaded_blas

single_threaded_blas()

import numpy as np  # noqa: E402
from astropy.table import Table  # noqa: E402
from doc_tables import replace_tables, table  # noqa: E402
from scipy.spatial import KDTree  # noqa: E402
from sheared_survey import positions, surveys  # noqa: E402
from timing import ROOT  # noqa: E402

import mpimcom  # noqa: E402
from mpimcom.analysis.cuts import block_cut  # noqa: E402
from mpimcom.analysis.lensing import MULTIPLICATIVE_LIMIT  # noqa: E402
from mpimcom.catalogues.shapes import psf_stamp, turned  # noqa: E402
from mpimcom.instruments.roman.bands import FILTERS  # noqa: E402

DITHERS = {"Y106": 4, "H158": 3, "F184": 3}  # at each of two rolls
BANDS = tuple(DITHERS)
FIELDS = dict.fromkeys(BANDS, 2) | {"random": 15}
PARTS = [f"{kind}-{number}" for kind, count in FIELDS.items() for number in range(1, count + 1)]
SIZE_ARCSEC = 60.0
MOST_UNCERTAINTY = 4e-5
PATCH = 256  # pixels, of the squares that the jackknife leaves out in turn
MATCH = 5  # pixels
STAR_MASK_ARCSEC = 3.0


def anacal_at(mosaic, xy):
    """Return rows of x, y, the ellipticity e1 and its response."""
    import anacal

    inputs = mosaic.for_shear(mosaic.extent)
    found = anacal.fpfs.process_image(
        fpfs_config=anacal.fpfs.FpfsConfig(sigma_shapelets1=0.2 * 2**0.5),
        pixel_scale=mosaic.first.pixel_arcsec,
        noise_variance=1 / float(np.median(inputs.weight)),
        mag_zero=31.4,
        gal_array=np.asarray(inputs.image.data, np.float32),
        psf_array=psf_stamp(inputs.psf),
        noise_array=np.ascontiguousarray(turned(inputs.noise, mosaic.extent)),
        detection=np.rec.fromarrays(np.rint(xy[::-1]), names="y,x"),
    )
    return np.c_[xy.T, found["fpfs1_e1"], found["fpfs1_de1_dg1"]]


def metadetect_at(mosaic, xy, python, folder):
    """As `anacal_at`. The rows are NaN for galaxies that any of the sheared images lacks."""
    mosaic.for_shear(mosaic.extent).write(folder / "for_shear.fits")
    script = ROOT / "tools/run_metadetect.py"
    words = [python, script, folder / "for_shear.fits", folder / "shapes.fits", "--shears", "noshear", "1p", "1m"]
    subprocess.run(words, check=True)
    found, shapes = Table.read(folder / "shapes.fits"), []
    for shear in ("noshear", "1p", "1m"):
        rows = found[(found["shear"] == shear) & (found["wmom_flags"] == 0)]
        apart, nearest = KDTree(np.c_[rows["x"], rows["y"]]).query(xy.T)
        shapes.append(np.where(apart < MATCH, rows["wmom_g"][nearest, 0], np.nan))
    return np.c_[xy.T, shapes[0], (shapes[1] - shapes[2]) / 0.02]


def catalogued(mosaic, scene):
    """As `anacal_at`, for the sources that the catalogue finds away from the stars, with their weights."""
    found = mpimcom.catalogue(mosaic, shapes=True)
    stars = KDTree(positions(mosaic, scene.sources[scene.sources[:, 3] == 0]).T)
    found = found[stars.query(np.c_[found["x"], found["y"]])[0] * mosaic.first.pixel_arcsec > STAR_MASK_ARCSEC]
    w, e = found["w"], found["e1"]
    return np.c_[found["x"], found["y"], w * e, w * found["de1_dg1"] + found["dw_dg1"] * e]


def patch_sums(catalogues):
    """Return (patch, catalogue, 3): the sums of e, of the response, and of 1."""
    patches = [each[:, 0] // PATCH * 100 + each[:, 1] // PATCH for each in catalogues]
    values = [np.c_[each[:, 2:], np.ones(len(each))] for each in catalogues]
    return [
        [rows[own == patch].sum(0).tolist() for own, rows in zip(patches, values)]
        for patch in np.unique(np.concatenate(patches))
    ]


def of_the_same_galaxies(catalogues):
    is_known = np.isfinite(catalogues).all((0, 2))
    return patch_sums([each[is_known] for each in catalogues])


def measure(part, options):
    """Return each code's `patch_sums`, for the coadd and the ideal image under +g, and then under −g."""
    folder = options.work.resolve() / part
    kind, number = part.split("-")
    if kind == "random":
        made = surveys(folder, size_arcsec=SIZE_ARCSEC, seed=100 + int(number), is_random=True)
        return {"catalogue": patch_sums([catalogued(mosaic, scene) for scene, *both in made for mosaic in both])}
    seed = len(BANDS) * (int(number) - 1) + BANDS.index(kind) + 1
    made = surveys(folder, size_arcsec=SIZE_ARCSEC, seed=seed, band=FILTERS.index(kind), dithers=DITHERS[kind])
    scene, first, _ = made[0]
    xy = positions(first, scene.sources[scene.sources[:, 3] > 0])
    for cut in (block_cut(real, 0, 0) for _, real, _ in made):
        xy = xy[:, [cut.keeps(round(y), round(x)) for x, y in xy.T]]
    mosaics = [mosaic for _, *both in made for mosaic in both]
    found = {"AnaCal": of_the_same_galaxies([anacal_at(mosaic, xy) for mosaic in mosaics])}
    if python := options.metadetect:
        found["metadetect"] = of_the_same_galaxies([metadetect_at(mosaic, xy, python, folder) for mosaic in mosaics])
    return found


def biases(sums):
    """Return m and c1 of the coadd against the ideal image, their jackknife errors, and the number of sources."""

    def estimate(totals):
        (real_plus, ideal_plus, real_minus, ideal_minus), responses = totals[:, 0], totals[:2, 1] + totals[2:, 1]
        shears = np.array([real_plus - real_minus, ideal_plus - ideal_minus]) / responses
        offsets = np.array([real_plus + real_minus, ideal_plus + ideal_minus]) / responses
        return shears[0] / shears[1] - 1, offsets[0] - offsets[1]

    sums = np.array(sums)
    errors = np.std([estimate(sums.sum(0) - patch) for patch in sums], axis=0) * np.sqrt(len(sums) - 1)
    return *zip(estimate(sums.sum(0)), errors), int(sums[:, 0, 2].sum())


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", nargs="*", choices=PARTS, default=PARTS)
    parser.add_argument("--metadetect", metavar="PYTHON", help="of an environment that has metadetect")
    parser.add_argument("--work", type=Path, default=Path("work/shear"), help="for the coadds and the results")
    parser.add_argument("--write-docs", action="store_true", help="put the table into docs/")
    options = parser.parse_args()
    options.work.mkdir(parents=True, exist_ok=True)
    fields = defaultdict(list)
    for part in PARTS:
        path, kind = options.work / f"{part}.json", part.split("-")[0]
        lacks_metadetect = (
            options.metadetect and kind in BANDS and path.exists() and "metadetect" not in path.read_text()
        )
        if part in options.only and (lacks_metadetect or not path.exists()):
            path.write_text(json.dumps(measure(part, options)))
        for code, sums in json.loads(path.read_text()).items() if path.exists() else ():
            fields[kind, code].append(sums)
    found = {name: biases(np.concatenate(each)) for name, each in fields.items()}
    cells = [
        [*name, len(fields[name]), f"{count:,}", *(f"{value * 1e5:+.1f} ± {error * 1e5:.1f}" for value, error in both)]
        for name, (*both, count) in found.items()
    ]
    print(made := table(["kind", "measured by", "fields", "sources", "m × 10⁵", "c1 × 10⁵"], cells))
    if options.write_docs:
        replace_tables(ROOT / "docs/lensing.md", {"end-to-end": made})
    shears = {band: found[band, "AnaCal"][0] for band in BANDS if (band, "AnaCal") in found}
    met = [band for band, (m, error) in shears.items() if abs(m) < MULTIPLICATIVE_LIMIT and error < MOST_UNCERTAINTY]
    if missed := [band for band in BANDS if band not in met]:
        sys.exit("missed, or not measured: " + ", ".join(missed))


if __name__ == "__main__":
    main()
