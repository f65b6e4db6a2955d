"""Small analytic scenes, and ways to run the command on them."""

import json
import multiprocessing
import os
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil
import pytest
from astropy.io import fits

import mpimcom
from mpimcom.config.validation import make_input_config
from mpimcom.exposures.inputs import Inputs
from mpimcom.geometry.sphere import unit_vectors
from mpimcom.planning.proposal import Wishes, propose
from mpimcom.planning.recipes import psf_source, read_options
from mpimcom.simulation.scene import Scene
from mpimcom.simulation.writers import write_scene

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"
needs_shared = pytest.mark.skipif(
    not (SHARED / "cases.py").exists(), reason="the reference cases in ../shared are absent"
)
MPIEXEC = shutil.which("mpiexec", path=os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]))
SIGMA = 0.95  # of the target, in native pixels
CENTRE = (10.906534547402249, -46.30125901399475)  # a point of HEALPix grid 12
QUICK = {
    "OUTSIZE": [4, 12, 0.04], "INPAD": 0.45, "FADE": 2, "NPIXPSF": 24, "EXTRASMOOTH": SIGMA, "KAPPAC": [5e-4],
    "SKYMARGIN": 2.5,
}  # fmt: skip
_EXPECTED = {}


def lopsided_psf(band, sca, oversampling):
    """Legendre planes of an undersampled PSF that has no symmetry, differs by detector and varies over it."""
    y, x = (np.indices((14 * oversampling,) * 2) - (14 * oversampling - 1) / 2) / oversampling

    def blob(dx, dy, sx, sy):
        return np.exp(-(((x - dx) / sx) ** 2 + ((y - dy) / sy) ** 2) / 2) / (2 * np.pi * sx * sy * oversampling**2)

    core = blob(0, 0, 0.5 + 0.002 * sca, 0.56)
    return np.array(
        [
            0.8 * core + 0.15 * blob(0.5, -0.3, 1.0, 0.9),
            0.1 * (blob(0, 0, 0.6, 0.56) - core),
            0.1 * (blob(0.2, 0, 0.5, 0.6) - core),
            0 * core,
        ]
    )


def small_scene(**changes):
    """It lies near the detectors' first rows, which the noise layers reach soonest."""
    settings = {"stars": 8, "galaxies": 0, "noise": 0.0, "size_arcsec": 4.0, "centre": CENTRE, "place": (300.0, 250.0)}
    return Scene(**settings | {"oversampling": 6, "psf": lopsided_psf} | changes)


@dataclass
class Runs:
    """A scene on disk, and a folder to coadd it in."""

    scene: Scene
    inputs: Path
    settings: dict
    folder: Path

    @classmethod
    def write(cls, scene, folder, form="anlsim", frames=None):
        path = write_scene(folder, scene, form, frames)
        return cls(scene, folder / "in", json.loads(path.read_text()) | QUICK, folder)

    def within(self, folder, copy=False):
        settings, inputs = self.settings, self.inputs
        if copy:
            inputs = folder / "in"
            subprocess.run(["cp", "-a", "--sparse=always", self.inputs, inputs], check=True)
            settings = json.loads(json.dumps(settings).replace(str(self.inputs), str(inputs)))
        return Runs(self.scene, inputs, settings, folder)

    def dictionary(self, name="coadd", **changes):
        return (
            self.settings
            | {"OUT": str(self.folder / "out" / name), "TEMPFILE": str(self.folder / "scratch") + "/"}
            | changes
        )

    def config(self, name="coadd", **changes):
        return mpimcom.load_config(self.dictionary(name, **changes))

    def file(self, name="coadd", **changes):
        path = self.folder / f"{name}.json"
        path.write_text(json.dumps(self.dictionary(name, **changes)))
        return path

    def coadd(self, name="coadd", block=0, **changes):
        return mpimcom.coadd_block(self.config(name, **changes), block)

    def expected_bytes(self, **changes):
        """Those of the block that one rank makes. They are kept for other tests, so the inputs must not change."""
        key = self.inputs, json.dumps(changes, sort_keys=True)
        if key not in _EXPECTED:
            _EXPECTED[key] = image_bytes(self.coadd("alone", **changes).path)
        return _EXPECTED[key]

    def exposure_files(self):
        return sorted((self.inputs / "simple").iterdir())


def exposures_of(config):
    """Those of a config, ready to read, in the order of their files."""
    found = config.exposure_format.inventory(config.source, config.band, config.conventions)
    return [each.opened(read_options(config)) for each in found.exposures]


def load_psf(source, exposure):
    """Return an exposure's PSF from what INPSF would name."""
    name = "anlsim" if exposure.instrument.focal_plane else "fits"
    config = make_input_config({"INDATA": [".", name], "FILTER": exposure.band, "INPSF": source})
    return psf_source(config, config.psf_source).load(exposure)


def proposed(source, **given):
    """Return the config that `init` would write."""
    (proposal,) = propose(Inputs(source), Wishes(given))
    return mpimcom.load_config(proposal.settings | given)


def command_line(*arguments, ranks=1, launcher=MPIEXEC):
    return [*([launcher, "-n", str(ranks)] if ranks > 1 else []), sys.executable, "-m", "mpimcom", *map(str, arguments)]


def _forked(arguments, cwd):
    """A copy of this process has all imported already, which saves seconds."""
    from mpimcom.cli import main

    def child(log):
        os.chdir(cwd or ".")
        sys.argv, sys.stdin = ["mpimcom", *map(str, arguments)], open(os.devnull)  # noqa: SIM115
        sys.stdout = sys.stderr = log
        main()

    with tempfile.TemporaryFile("w+") as log:
        (process := multiprocessing.get_context("fork").Process(target=child, args=(log,))).start()
        process.join(600)
        process.kill()
        log.seek(0)
        return subprocess.CompletedProcess(arguments, process.exitcode, log.read())


def cli(*arguments, ranks=1, status=0, env=None, launcher=MPIEXEC, **options):
    """Run the command in a process of its own, check its status, and return all that it printed."""
    if ranks == 1 and not env and options.keys() <= {"cwd"}:
        done = _forked(arguments, options.get("cwd"))
    else:
        done = subprocess.run(
            command_line(*arguments, ranks=ranks, launcher=launcher), env=os.environ | (env or {}),
            stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, timeout=600, **options,
        )  # fmt: skip
    assert "Traceback" not in done.stdout, done.stdout
    assert done.returncode == status, done.stdout
    return done.stdout


def kill_all(process):
    with suppress(psutil.Error):
        family = [*psutil.Process(process.pid).children(recursive=True), psutil.Process(process.pid)]
        for member in family:
            with suppress(psutil.Error):
                member.kill()
        process.communicate(timeout=60)
        while any(member.is_running() and member.status() != psutil.STATUS_ZOMBIE for member in family):
            time.sleep(0.01)


def long(*values):
    """A case of a parametrised test that only `tools/test.sh --long` runs."""
    return pytest.param(*values, marks=pytest.mark.long)


def patched(folder, code):
    """The environment in which every Python process runs some code as it starts."""
    (folder / "site").mkdir(exist_ok=True)
    (folder / "site/sitecustomize.py").write_text(code)
    return {"PYTHONPATH": os.pathsep.join(filter(None, [str(folder / "site"), os.environ.get("PYTHONPATH")]))}


def image_bytes(path):
    with fits.open(path) as hdus:
        return {hdu.name: hdu.data.tobytes() for hdu in hdus if hdu.is_image}


def ideal_stars(block, scene, sigma=SIGMA):
    """The scene's stars as exact Gaussians."""
    x, y = block.geometry.projection.to_pixel(unit_vectors(*scene.sources[:, :2].T))
    width, grid = sigma / block.geometry.native_per_pixel, np.arange(block.shape[-1])
    rows, columns = (np.exp(-0.5 * ((grid - centres[:, None]) / width) ** 2) for centres in (y, x))
    return (rows.T * scene.sources[:, 2]) @ columns / (2 * np.pi * sigma**2)


def error(got, want):
    """The largest difference, over the peak."""
    return np.abs(got - want).max() / np.abs(want).max()
