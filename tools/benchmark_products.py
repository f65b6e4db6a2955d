#!/usr/bin/env python3
"""Time compressing, reading and shearing a production-sized block beside PyIMCOM, as whole processes.

    python tools/benchmark_products.py --peer PYTHON_WITH_PYIMCOM [--write-docs]

It writes 3 × 3 blocks of the current production's shape, 4 GB in all, with stars and noise as smooth as a coadd's.
"""

import argparse
import json
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from astropy.io import fits
from doc_tables import replace_tables, table
from scipy.ndimage import gaussian_filter
from timing import ROOT, timed

from mpimcom import load_config, open_block
from mpimcom.instruments.roman.presets import PRESETS
from mpimcom.products.assembly import Coadd
from mpimcom.products.compressed.compression import production_codes
from mpimcom.products.paths import Outputs
from mpimcom.products.record import ExposureRecord
from mpimcom.products.writer import block_hdus, write_fits

BLOCK, SHEAR, GROW = "coadd_01_01.fits", (0.02, -0.01), 1.06
NOISE = {"SCI": 0.1, "nstar": 30, "1fnoise": 3, "whitenoise": 1, "noise": 0.01}  # of the inputs
PEER_COMPRESS = """
import json, sys
from pyimcom.compress.compressutils import CompressedOutput
with CompressedOutput(sys.argv[1]) as packer:
    for layer, cards in json.loads(sys.argv[2]).items():
        packer.compress_layer(int(layer), scheme=cards.pop("SCHEME"), pars=cards)
    packer.to_file("theirs.cpr.fits.gz")
"""
PEER_READ = "from pyimcom.compress.compressutils import ReadFile; ReadFile('theirs.cpr.fits.gz')[0].data.sum()"
OUR_READ = "import mpimcom; b = mpimcom.open_block('theirs.cpr.fits.gz'); [b.layer(name) for name in b.layer_names]"
PEER_SHEAR = """
import json, sys, numpy
from pyimcom.meta.distortimage import MetaMosaic
made = MetaMosaic(sys.argv[1]).shearimage(int(sys.argv[2]), jac=json.loads(sys.argv[3]), psfgrow=float(sys.argv[4]))
numpy.save("theirs.npy", made["image"])
"""


def write_blocks(folder):
    config = load_config(PRESETS["current-H158"], BLOCK=3, OUT=str(folder / "coadd"))
    first, rng = config.geometry(0), np.random.default_rng(0)
    side, sigma = first.pixels.x1, config.target_sigma / first.native_per_pixel
    layers = np.zeros((1, len(config.layers), side, side), np.float32)
    for image, name in zip(layers[0], config.layers):
        noise = next((level for start, level in NOISE.items() if name.startswith(start)), 0)
        sky = rng.normal(0, noise or 1e-5, image.shape) + 5 * (rng.random(image.shape) < 1.5e-5) * (not noise)
        image[:] = gaussian_filter(sky, sigma)
    maps = {letter: np.full((1, side, side), value) for letter, value in zip("USTN", (1e-6, 0.2, 1, 5))}
    coadd = Coadd(layers, maps, np.ones((1, 1, *first.stamps.shape), np.float32), [], [])
    for number in range(9):
        hdus = block_hdus(config, config.geometry(number), coadd, [ExposureRecord(0, 1)])
        write_fits(Outputs(config).block(number), hdus)
    return first.unpadded.shape[0] * first.stamp_side


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--peer", required=True, help="a Python that has pyimcom 1.2.1 and furry-parakeet")
    parser.add_argument("--write-docs", action="store_true", help="put the table into docs/performance.md")
    options = parser.parse_args()
    ours, peer, (g1, g2) = [sys.executable, "-m", "mpimcom"], [str(Path(options.peer).absolute()), "-c"], SHEAR
    with tempfile.TemporaryDirectory() as name:
        with ProcessPoolExecutor(1) as pool:  # a child's peak memory would count ours
            size = str(pool.submit(write_blocks, folder := Path(name)).result())
        codes = {layer: code.cards() for layer, code in production_codes(open_block(folder / BLOCK)).items()}
        matrix = (np.array([[1 - g1, -g2], [-g2, 1 + g1]]) / np.sqrt(1 - g1**2 - g2**2)).tolist()
        request = f"--block 1 1 --size {size} --shear {g1} {g2} --grow {GROW} -o sheared.fits".split()
        timed([sys.executable, "-c", "import mpimcom.kernels.resampling"], folder)  # to compile it
        runs = {
            "compress": (
                [*peer, PEER_COMPRESS, BLOCK, json.dumps(codes)],
                [*ours, "compress", BLOCK, "-o", "ours.cpr.fits.gz"],
            ),
            "read every compressed layer": ([*peer, PEER_READ], [sys.executable, "-c", OUR_READ]),
            "shear": (
                [*peer, PEER_SHEAR, BLOCK, size, json.dumps(matrix), str(GROW)],
                [*ours, "shear", BLOCK, *request],
            ),
        }
        rows = []
        for task, commands in runs.items():
            theirs, mine = (timed(command, folder)[0] for command in commands)
            times = (
                f"{theirs['seconds']:.1f}",
                f"{mine['seconds']:.1f}",
                f"**{theirs['seconds'] / mine['seconds']:.1f}×**",
            )
            rows.append((task, *times, f"{theirs['peak_gib']:.2f}", f"{mine['peak_gib']:.2f}"))
        sizes = [(folder / f"{who}.cpr.fits.gz").stat().st_size for who in ("ours", "theirs")]
        want = np.load(folder / "theirs.npy")
        apart = (np.abs(fits.getdata(folder / "sheared.fits") - want).max((1, 2)) / np.abs(want).max((1, 2))).max()
    made = table(["task", "PyIMCOM, s", "mpimcom, s", "faster by", "PyIMCOM, GiB", "mpimcom, GiB"], rows)
    made += f"\n\nThe compressed file is {sizes[0] / sizes[1]:.2f} times the size of PyIMCOM's."
    made += f" The sheared layers differ by {apart:.0e} of their peaks."
    print(made)
    if options.write_docs:
        replace_tables(ROOT / "docs/performance.md", {"products": made})


if __name__ == "__main__":
    main()
