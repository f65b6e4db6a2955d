"""The thresholds of the model of the scene. docs/scene-model.md has the equations that they enter."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Thresholds:
    """The first three are keys of the config."""

    outlier: float = 5.0
    """The χ at which a pixel is rejected."""

    model_error: float = 0.04
    """The share of the light nearby by which a sound pixel may differ from the model."""

    least_change: float = 0.05
    """The share of a source's light by which it must change, to count as a variable."""

    significant: float = 5.0
    """The σ from which a bias or a change of a source is fitted. A pixel's weight falls to a quarter at this χ."""

    flank: float = 2.0
    """The χ down to which an outlier's neighbours go with it."""

    deficit: float = 2.5
    """The factor by which a pixel may lie further below the model than above it, since most faults add light."""

    dissent: float = 2.5
    """The factor by which an outlier's χ must exceed that of the typical exposure at its position."""

    unexplained: float = 0.03
    """The share of the χ² of a point source that its PSF may fail to explain."""

    least_depth: int = 3
    """The number of exposures among which one can be outvoted."""

    least_correction: float = 0.01
    """The rms, over a pixel's noise, below which a bias is left alone."""

    @property
    def typical_model_error(self) -> float:
        """The model's typical error, as opposed to the greatest that is allowed."""
        return self.model_error / 3

    @property
    def star_error(self) -> float:
        """The typical error of the PSF itself, where that is fitted to a star."""
        return self.model_error / 8


USUAL = Thresholds()
