"""The target PSF and κ of each band, and published configurations without their paths."""

from typing import Any

from mpimcom.exposures.instrument import UsualTarget
from mpimcom.instruments.roman.bands import filter_code

_PAPER_SIGMA = {
    "Y106": 1.0770944649107153,
    "J129": 0.8879273366647472,
    "H158": 0.8107162639112908,
    "F184": 0.7721107275345629,
}
_PAPER_KERNELS: dict[str, dict[str, Any]] = {
    "Cholesky": {"INPAD": 1.25, "KAPPAC": [2e-4], "FADE": 3, "OUTMAPS": "USTN"},
    "Iterative": {"INPAD": 0.625, "KAPPAC": [0.0], "FADE": 0, "OUTMAPS": "USTN"},
    "Empirical": {"INPAD": 0.25, "KAPPAC": [0.0], "FADE": 0, "OUTMAPS": "USN"},
}
_PRODUCTION_BANDS = ("Y106", "J129", "H158", "F184", "K213")
# With no acceptance radius, Sky can afford a far lower κ/C than the stamp kernels. docs/lensing.md has the trade.
_TARGETS = {
    "R062": UsualTarget(1.2, 2e-4, 1e-4),
    "Z087": UsualTarget(0.95, 2e-4, 2e-5),
    "Y106": UsualTarget(0.8493218, 2e-4, 4e-5),
    "J129": UsualTarget(0.8917879, 4e-4, 7e-6),
    "W146": UsualTarget(1.15, 6e-4, 7e-6),
    "H158": UsualTarget(0.9342540, 6e-4, 1e-5),
    "F184": UsualTarget(0.9767201, 8e-4, 7e-6),
    "K213": UsualTarget(1.0191862, 1e-3, 4e-5),
}
PRODUCTION_LAYERS = [
    "labnoise",
    "gsstar14",
    "nstar14,2e5,86,3",
    "gstrstar14",
    "gsfdstar14,0.05",
    "gsext14,seed=100",
    "gsext14,seed=100,shear=.02:0",
    "gsext14,seed=100,shear=-.01:0.017320508075688773",
    "gsext14,seed=100,shear=-.01:-0.017320508075688773",
    "1fnoise9",
    "whitenoise10",
    "whitenoise11",
    "whitenoise12",
    "whitenoise13",
]


def usual_target(band: str) -> UsualTarget:
    return _TARGETS.get(band, _TARGETS["H158"])


def _paths(input_format: str, name: str) -> dict[str, Any]:
    return {
        "OBSFILE": "in/observations.fits",
        "INDATA": ["in", input_format],
        "INPSF": ["in/psf", input_format, 8],
        "PMASK": "in/permanent_mask.fits",
        "OUT": f"out/{name}",
    }


def _paper(band: str, kernel: str) -> dict[str, Any]:
    return _paths("dc2_imsim", f"paper-{band}-{kernel.lower()}") | {
        "FILTER": filter_code(band),
        "CTR": [53.0, -40.0],
        "BLOCK": 16,
        "OUTSIZE": [48, 50, 0.025],
        "PAD": 2,
        "CMASK": 0.00077,
        "EXTRAINPUT": ["truth", "gsstar14", "whitenoise1", "1fnoise2"],
        "OUTPSF": "GAUSSIAN",
        "EXTRASMOOTH": _PAPER_SIGMA[band],
        "LAKERNEL": kernel,
        **_PAPER_KERNELS[kernel],
    }


def _production(band: str) -> dict[str, Any]:
    return _paths("anlsim", f"production-{band}") | {
        "FILTER": filter_code(band),
        **usual_target(band).settings(for_sky=False),
        "CTR": [9.55, -44.1],
        "BLOCK": 36,
        "OUTSIZE": [80, 32, 0.0390625],
        "PAD": 2,
        "PADSIDES": "all",
        "INPAD": 1.24,
        "CMASK": 0.00077,
        "OUTMAPS": "USTN",
        "LAKERNEL": "Cholesky",
        "EXTRAINPUT": PRODUCTION_LAYERS,
    }


def _current() -> dict[str, Any]:
    shears = ("0.02:0", "0:0.02", "-0.02:0", "0:-0.02")
    layers = ["truth,0.004906087669824225", "gsstar14", "nstar14,2e5,86,3", "gsext14,seed=100"]
    layers += [*(f"gsext14,seed=100,shear={shear}" for shear in shears), "1fnoise9", "whitenoise10"]
    layers += [f"noise,{label}" for label in ("Rz4PbrS2C1", "Rz4PbrS2C2", "Rz4PrS2C3", "Rz4PrS2C4")]
    return {
        "OBSFILE": "in/observations.fits",
        "INDATA": ["in", "L2_2506"],
        "INPSF": ["in/psf", "L2_2506", 6],
        "OUT": "out/current-H158",
        "FILTER": filter_code("H158"),
        "CTR": [9.55, -44.1],
        "BLOCK": 12,
        "OUTSIZE": [72, 34, 5 / 102],
        "PAD": 1,
        "PADSIDES": "all",
        "FADE": 1,
        "INPAD": 0.8,
        "NPIXPSF": 36,
        "PSFSPLIT": [5.25, 8.75, 0.01],
        "CLEAN": ["stripes"],
        "OUTPSF": "GAUSSIAN",
        "EXTRASMOOTH": 0.9265328730414752,
        "LAKERNEL": "Cholesky",
        "KAPPAC": [5e-4],
        "OUTMAPS": "USTN",
        "EXTRAINPUT": layers,
    }


PRESETS: dict[str, dict[str, Any]] = {
    **{f"paper-{band}-{kernel.lower()}": _paper(band, kernel) for band in _PAPER_SIGMA for kernel in _PAPER_KERNELS},
    **{f"production-{band}": _production(band) for band in _PRODUCTION_BANDS},
    "current-H158": _current(),
}
