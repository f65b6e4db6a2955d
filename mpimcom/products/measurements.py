"""What was measured on a block's own pixels, for the verdict. The block keeps it in the HDU CHECKS."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mpimcom.arrays import Float32

SIZE_LIMIT, SHAPE_LIMIT = 0.015, 0.01  # of the stars' errors: a fraction of σ, and a shear
RESIDUAL_LIMIT = 0.03  # of their stacked residual, over the peak
MISFIT_LIMIT = 0.06  # the rms residual over the rms light, beyond which an exposure disagrees with the others

_CARDS = {
    "stars": ("STARS", "stars that were held against the target PSF"),
    "star_size": ("STARSIZE", "their median error in size, as a fraction"),
    "star_g1": ("STARG1", "their median shear along x"),
    "star_g2": ("STARG2", "their median shear along the diagonal"),
    "star_residual": ("STARRES", "their greatest stacked residual, over the peak"),
    "star_cause": ("STARWHY", ""),
    "area": ("AREA", "pixels with data, without the padding"),
    "thin": ("THIN", "of those, pixels with the flag THIN"),
    "flagged": ("FLAGGED", "of the rest, pixels with a harmful flag"),
    "ringing": ("RINGING", "of the unflagged, pixels far below the sky"),
    "noise_ratio": ("HALVES", "noise between two halves of the data, over ERR"),
    "left_out": ("LEFTOUT", "exposures that the calibration left out"),
}


@dataclass(frozen=True)
class BlockMeasurements:
    """None stands for what could not be measured. All of it is of the first target PSF."""

    stars: int = 0
    star_size: float | None = None
    star_g1: float | None = None
    star_g2: float | None = None
    star_residual: float | None = None
    star_cause: str | None = None
    area: int | None = None
    thin: int | None = None
    flagged: int | None = None
    ringing: int | None = None
    noise_ratio: float | None = None
    left_out: int = 0
    star_stack: Float32 = field(default_factory=lambda: np.zeros((1, 1), np.float32))  # residual, over the peak

    def cards(self) -> dict[str, object]:
        values = {name: getattr(self, name) for name in _CARDS}
        return {card: (values[name], note) for name, (card, note) in _CARDS.items() if values[name] is not None}

    @classmethod
    def from_hdu(cls, hdu: Any) -> "BlockMeasurements":
        values = {name: hdu.header[card] for name, (card, _) in _CARDS.items() if card in hdu.header}
        return cls(**values, star_stack=hdu.data.astype(np.float32))
