"""What a mosaic's calibration changes in one exposure."""

from dataclasses import dataclass

from mpimcom.arrays import Float32, Float64
from mpimcom.psf.given import PsfChange


@dataclass(frozen=True)
class Correction:
    """The changes to an exposure's fluxes, WCS and PSF, and the noise that was found in it. The default has none."""

    stated_scale: float = 1.0  # to the mosaic's unit and usual exposure time, as far as headers tell
    flux_scale: float = 1.0  # by which it is then too bright
    noise: float = 0.0  # of its background, once it is scaled; 0 if that is unknown, or it has none
    variance_scale: float = 0.0  # for the file's own variances; 0 if it has none that can be used
    weight: float = 1.0  # inverse variance, over the typical exposure's
    rotation: tuple[float, float, float] = (0.0, 0.0, 0.0)  # the small one of the sky that puts it in place, radians
    magnification: float = 0.0  # the share by which its WCS's scale is raised, about its middle
    psf_change: PsfChange | None = None  # that its stars ask of the given PSF
    blur: float = 0.0  # native pixels² of a Gaussian: all the change that calibrations of formats 1 and 2 hold
    background: Float64 | None = None  # the terms of a smooth surface
    rows: Float32 | None = None  # (row,); or (row, channel), with a last line of what even columns have above odd ones
    left_out: str = ""  # why it is not to be used
    error: str = ""  # why it could not be measured

    @property
    def scale(self) -> float:
        """The factor from the exposure's own fluxes to the mosaic's."""
        return self.stated_scale / self.flux_scale
