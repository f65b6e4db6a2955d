"""The runs of benchmark.py that are whole jobs: above all the default run of one skycell, beside romancal's."""

import argparse
import json
import sys
import time
from pathlib import Path

import numpy as np
from timing import ROOT, timed

from mpimcom.products.diagnostics import Diagnostics

sys.path.insert(0, str(ROOT))
STARRY_SETS = ("irac", "irac1", "decam_i", "decam_z", "saao")  # of real frames, which need no PSF to be given
COMMAND = [sys.executable, "-m", "mpimcom"]


def cost(folder: Path, *words: object) -> dict[str, float]:
    return timed([*COMMAND, *map(str, words)], folder)[0]


def skycell(options: argparse.Namespace, scratch: Path) -> list[tuple[str, str]]:
    """The association is the one that romancal is given, so that part needs it."""
    folder = options.fields.resolve() / "skycell"
    if not (folder / "truth.json").exists():
        make = options.shared / "survey.py", "make", "skycell", folder, "rays,sky,shifts"
        timed([sys.executable, *map(str, make)], scratch)
    theirs = timed([options.romancal, str(options.shared / "time_romancal.py"), str(folder)], scratch)[0]
    given = "--set", f"OUT={scratch}/out/coadd", "-o", scratch / "cell.json"
    first, ours = cost(folder, "init", "cell_asn.json", *given), cost(folder, "run", scratch / "cell.json")
    seconds = first["seconds"] + ours["seconds"]
    return [
        ("one skycell full of sources, romancal", f"{theirs['seconds']:.0f} s, {theirs['peak_gib']:.1f} GiB"),
        (
            "the same, `init` and `run`",
            f"{seconds:.0f} s, {ours['peak_gib']:.2f} GiB: **{seconds / theirs['seconds']:.2f}** times romancal's time",
        ),
    ]


def irac(options: argparse.Namespace, scratch: Path) -> list[tuple[str, str]]:
    source = options.shared / "flight/irac"
    cost(scratch, "init", source, "--set", f"INPSF={source}/psf/irac_ch2_warm_7_psf.fits")
    return [("nine IRAC frames, the whole field", f"{cost(scratch, 'run', 'config.json')['seconds']:.0f} s")]


def night(options: argparse.Namespace, scratch: Path) -> list[tuple[str, str]]:
    """It needs Source Extractor, PSFEx and SWarp."""
    script, folder = options.shared / "time_swarp.py", options.fields.resolve() / "night"
    pairs = [json.loads(timed([sys.executable, str(script), str(folder), "10", "1024"], scratch)[1]) for _ in range(3)]
    median = sorted(pairs, key=lambda pair: pair["ratio"])[1]
    found = f"{median['mpimcom']:.0f} s: **{median['ratio']:.1f}** times Source Extractor, PSFEx and SWarp together"
    return [("ten ground-based frames of 1024²: `init`, `run` and `cutout`", found)]


def steps(options: argparse.Namespace, scratch: Path) -> list[tuple[str, str]]:
    import mpimcom

    most = {}
    for name in STARRY_SETS:
        mpimcom.coadd(options.shared / "flight" / name, folder=scratch / name, threads=1)
        tiles = np.concatenate([Diagnostics.read(path).tiles for path in scratch.glob(f"{name}/**/*_??_??.h5")])
        most[name] = max(tiles["iterations"].max(), tiles["map_iterations"].max())
    return [("the most steps of a solve, on real frames", ", ".join(f"`{name}` {n}" for name, n in most.items()))]


def first_demo(options: argparse.Namespace, scratch: Path) -> list[tuple[str, str]]:
    fresh = ["env", f"NUMBA_CACHE_DIR={scratch}/compiled", f"XDG_CACHE_HOME={scratch}/cache", *COMMAND, "demo"]
    first, second = (timed(fresh, scratch)[0]["seconds"] for _ in range(2))
    return [("the first `mpimcom demo` after an install, and the second", f"{first:.0f} s and {second:.0f} s")]


def depth(options: argparse.Namespace, scratch: Path) -> list[tuple[str, str]]:
    found = []
    for count in (15, 150):
        cost(scratch, "simulate", count, "--dithers", count // 3, "--rolls", 3, "--stars", 6, "--galaxies", 0)
        settings = "--set", "CLEAN=all", "--set", "OUTMAPS=USNEQ"
        cost(scratch / str(count), "init", "in", "--size", 10, *settings, "--overwrite")
        found.append(cost(scratch / str(count), "run", "config.json"))
    ratio = found[1]["seconds"] / found[0]["seconds"]
    memory = " and ".join(f"{each['peak_gib']:.1f}" for each in found)
    return [("10″ at 150 deep over 15 deep, with calibration", f"{ratio:.1f} times; {memory} GiB")]


def notebook(options: argparse.Namespace, scratch: Path) -> list[tuple[str, str]]:
    import mpimcom
    from tests.small_frames import CENTRE, EFFECTIVE, Frames

    cost(scratch, "simulate", "six", "--format", "roman_l2")
    calls = {
        "arrays": (Frames(shape=(200, 200)).images(), CENTRE, {"psf": (EFFECTIVE, 6)}),
        "Level 2 files": (scratch / "six/in", (9.55, -44.1), {}),
    }
    rows = []
    for name, (files, centre, given) in calls.items():
        for _ in range(2):
            start = time.process_time()
            mpimcom.coadd(files, centre, 10, **given)
        rows.append((f"a second call of `coadd` on six {name}, 10″", f"{time.process_time() - start:.1f} s"))
    return rows


def changes(options: argparse.Namespace, scratch: Path) -> list[tuple[str, str]]:
    from tests.small_frames import FIRST_MJD, Frames, grid_of_stars, sky

    settings = Frames(grid_of_stars(10, 20), 60, (300, 300)).write(scratch / "in")
    (scratch / "config.json").write_text(json.dumps(settings | {"OUTSIZE": [16, 32, 0.04], "OUTMAPS": "USNEQ"}))
    places = sky(*np.random.default_rng(0).uniform(-100, 100, (2, 1000)))
    np.savetxt(
        scratch / "places.csv", np.c_[places.ra.deg, places.dec.deg], delimiter=",", header="ra,dec", comments=""
    )
    coadd, template = cost(scratch, "run", "config.json")["seconds"], f"{FIRST_MJD},{FIRST_MJD + 11.5}"
    jobs = {
        "differencing 48 of 60 exposures against a template": ("difference",),
        "1,000 light curves of 60 exposures": ("lightcurve", "--at", "places.csv"),
    }
    return [
        (
            text,
            f"{cost(scratch, *words, 'config.json', '--template', template)['seconds'] / coadd:.1f} coadds of them all",
        )
        for text, words in jobs.items()
    ]


def skycells(options: argparse.Namespace, scratch: Path) -> list[tuple[str, str]]:
    """Each has an association of six of the same files."""
    cost(scratch, "simulate", "six", "--format", "roman_l2", "--stars", 0, "--galaxies", 0)
    members = [{"expname": str(path), "exptype": "science"} for path in sorted(scratch.glob("six/in/*.asdf"))]
    cell = {"nx": 5000, "ny": 5000, "pixel_scale": 0.055 / 3600, "x0_projection": 2499.5, "y0_projection": 2499.5}
    cell |= {"ra_projection_center": 9.55, "dec_projection_center": -44.1}
    seconds = []
    for count in (100, 1000):
        (folder := scratch / str(count)).mkdir()
        for number in range(count):
            content = {
                "skycell_wcs_info": cell | {"name": str(number)},
                "products": [{"name": str(number), "members": members}],
            }
            (folder / f"{number}_asn.json").write_text(json.dumps(content))
        seconds.append(cost(folder, "init", ".")["seconds"] + cost(folder, "status", "configs")["seconds"])
    return [
        (
            "`init` and `status` of 1,000 skycells",
            f"{seconds[1]:.0f} s, {seconds[1] / seconds[0]:.1f} times that of 100",
        )
    ]


JOBS = {job.__name__: job for job in (skycell, night, irac, steps, first_demo, depth, notebook, changes, skycells)}
