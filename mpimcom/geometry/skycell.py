"""A TAN grid that a survey has laid down, as an association describes it."""

from typing import Any

from pydantic import BaseModel, ConfigDict, Field, model_validator

from mpimcom.arrays import Float64
from mpimcom.geometry.sphere import Projection

MAX_PIXEL_ARCSEC = 100


class SkyCell(BaseModel):
    """One of the mission's skycells, under the names of an association's `skycell_wcs_info`. Angles are degrees."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True)

    name: str = Field("", max_length=256)
    ra_projection_center: float = Field(ge=-360, le=360)
    dec_projection_center: float = Field(ge=-90, le=90)
    x0_projection: float
    y0_projection: float
    pixel_scale: float = Field(ge=0.001 / 3600, le=MAX_PIXEL_ARCSEC / 3600)
    nx: int = Field(ge=1, le=10**6)
    ny: int = Field(ge=1, le=10**6)
    orientat_projection_center: float = Field(0.0, ge=-360, le=360)
    mirrored: bool = True  # RA rises with x

    @model_validator(mode="before")
    @classmethod
    def _in_any_case(cls, value: Any) -> Any:
        return {str(name).lower(): each for name, each in value.items()} if isinstance(value, dict) else value

    @property
    def projection(self) -> Projection:
        return Projection(
            self.ra_projection_center,
            self.dec_projection_center,
            self.pixel_scale * 3600,
            self.x0_projection,
            self.y0_projection,
            pole_longitude=180 + self.orientat_projection_center,
            kind="TAN",
            mirrored=self.mirrored,
        )

    @property
    def middle(self) -> Float64:
        """The unit vector of the cell's middle, which may be far from the projection's."""
        return self.projection.to_sky((self.nx - 1) / 2, (self.ny - 1) / 2)
