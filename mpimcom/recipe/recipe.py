"""All that decides a mosaic's pixels, but for the exposures themselves."""

from dataclasses import dataclass

from mpimcom.exposures.instrument import Instrument
from mpimcom.exposures.psf_sources import PsfSource
from mpimcom.geometry.block import BlockGeometry
from mpimcom.geometry.grid import Grid
from mpimcom.layers.stack import ExtraLayers
from mpimcom.recipe.choices import Choices
from mpimcom.recipe.kernels import Demand, Kernel, Sky
from mpimcom.recipe.maps import DERIVED_MAPS, Map
from mpimcom.recipe.targets import Targets
from mpimcom.recipe.thresholds import Thresholds


@dataclass(frozen=True)
class Recipe:
    """`planning.recipes` resolves one from a config. Each rank makes its own, so none is sent between them."""

    grid: Grid
    instrument: Instrument
    band: str
    psf: PsfSource
    targets: Targets
    kernel: Kernel
    sky: Sky  # the kernel itself, if it is that one; the others use its model to find outliers and wings
    cleaning: tuple[str, ...]
    thresholds: Thresholds
    layers: ExtraLayers
    maps: str  # letters of Map
    psf_core: tuple[float, float] | None  # the radii between which the core fades, if the kernel is to use only that
    normalises_psf: bool
    lab_noise_threshold: float | None  # from which a pixel of the labnoise layer masks all the layers
    choices: Choices

    def geometry(self, number: int) -> BlockGeometry:
        return BlockGeometry(self.grid, number)

    @property
    def weighs_exposures(self) -> bool:
        """Whether each exposure is weighted by its inverse variance. Its blank and very noisy pixels then go."""
        return "weights" in self.cleaning

    @property
    def rejects_outliers(self) -> bool:
        return "outliers" in self.cleaning

    @property
    def reads_psf(self) -> bool:
        return self.kernel.needs_psf or self.rejects_outliers or "align" in self.cleaning

    @property
    def models_sky(self) -> bool:
        return self.kernel.is_tiled or self.rejects_outliers or self.psf_core is not None

    @property
    def needs_calibration(self) -> bool:
        return bool(self.cleaning) or bool({Map.ERROR, Map.DETECTION} & set(self.maps)) or self.layers.needs_noise

    @property
    def layer_count(self) -> int:
        """The science layer and the extra ones."""
        return 1 + len(self.layers.names)

    @property
    def solved_layers(self) -> int:
        """With an error map there is one more, of pure noise, which shows how the noise is correlated."""
        return self.layer_count + (Map.ERROR in self.maps)

    @property
    def solved_maps(self) -> str:
        """The maps that the kernel makes: the wanted ones, and those from which others are derived."""
        needed = set(self.maps)
        if Map.ERROR in needed:
            needed.add(Map.NOISE)
        if Map.FLAGS in needed and self.kernel.needs_psf:
            needed.add(Map.LEAKAGE)
        return "".join(each for each in Map if each in needed and each not in DERIVED_MAPS)

    @property
    def demand(self) -> Demand:
        return Demand(
            targets=len(self.targets),
            layers=self.layer_count,
            maps=self.solved_maps + self.maps,
            rejects_outliers=self.rejects_outliers,
            lambda_over_d=self.instrument.lambda_over_d(self.band, self.grid.native_arcsec),
        )
