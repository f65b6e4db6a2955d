"""Directions on the sky. Working with unit vectors keeps RA = 0 and the poles ordinary."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from mpimcom.arrays import Float64


def unit_vectors(ra: ArrayLike, dec: ArrayLike) -> Float64:
    """Return shape (..., 3) from degrees."""
    a, d = np.radians(ra), np.radians(dec)
    return np.stack([np.cos(d) * np.cos(a), np.cos(d) * np.sin(a), np.sin(d)], axis=-1)


def sky_angles(vectors: Float64) -> tuple[Float64, Float64]:
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))


def dot(a: Float64, b: Float64) -> Float64:
    """Spelt out, so that a point's bits don't depend on which others come with it."""
    return a[..., 0] * b[..., 0] + a[..., 1] * b[..., 1] + a[..., 2] * b[..., 2]


def separation_deg(a: Float64, b: Float64) -> Float64:
    return np.degrees(2 * np.arcsin(np.minimum(np.linalg.norm(a - b, axis=-1) / 2, 1)))


def west_and_north(ra: ArrayLike, dec: ArrayLike) -> tuple[Float64, Float64]:
    a, d = np.radians(ra), np.radians(dec)
    west = np.stack([np.sin(a), -np.cos(a), np.zeros_like(a)], axis=-1)
    return west, np.stack([-np.sin(d) * np.cos(a), -np.sin(d) * np.sin(a), np.cos(d)], axis=-1)


@dataclass(frozen=True)
class Projection:
    """A stereographic or tangent pixel grid, whose centre is at pixel (x0, y0).

    With LONPOLE 180, y runs north and x west, or east if it is mirrored.
    """

    ra: float
    dec: float
    pixel_arcsec: float
    x0: float = 0.0
    y0: float = 0.0
    pole_longitude: float = 180.0
    kind: Literal["STG", "TAN"] = "STG"
    mirrored: bool = False

    @cached_property
    def _axes(self) -> tuple[Float64, Float64, Float64]:
        west, north = west_and_north(self.ra, self.dec)
        turn = np.radians(self.pole_longitude - 180)
        x_axis = (np.cos(turn) * west + np.sin(turn) * north) * (-1 if self.mirrored else 1)
        return x_axis, np.cos(turn) * north - np.sin(turn) * west, unit_vectors(self.ra, self.dec)

    def to_pixel(self, vectors: Float64) -> tuple[Float64, Float64]:
        x_axis, y_axis, centre = self._axes
        height = 1 + dot(vectors, centre) if self.kind == "STG" else 2 * dot(vectors, centre)
        scale = 2 / np.maximum(height, 1e-12) / np.radians(self.pixel_arcsec / 3600)
        return self.x0 + scale * dot(vectors, x_axis), self.y0 + scale * dot(vectors, y_axis)

    def to_sky(self, x: ArrayLike, y: ArrayLike) -> Float64:
        x_axis, y_axis, centre = self._axes
        half = np.radians(self.pixel_arcsec / 3600) / 2
        u, v = (np.asarray(x)[..., None] - self.x0) * half, (np.asarray(y)[..., None] - self.y0) * half
        if self.kind == "TAN":
            return (2 * u * x_axis + 2 * v * y_axis + centre) / np.sqrt(1 + 4 * (u * u + v * v))
        return (2 * u * x_axis + 2 * v * y_axis + (1 - u * u - v * v) * centre) / (1 + u * u + v * v)

    @property
    def to_east_and_north(self) -> Float64:
        """The matrix from (x, y) at the centre."""
        west, north = west_and_north(self.ra, self.dec)
        return np.round(np.array([-west, north]) @ np.array(self._axes[:2]).T, 15)

    def from_west_and_north(self, ra: float, dec: float) -> Float64:
        """The matrix from arcsec, at any place, to pixels."""
        place, steps = unit_vectors(ra, dec), np.radians(0.5 / 3600) * np.array(west_and_north(ra, dec))
        return np.subtract(self.to_pixel(place + steps), self.to_pixel(place - steps))

    def area_share(self, x: ArrayLike, y: ArrayLike) -> Float64:
        """A pixel's true area over that of the centre's."""
        squared = (np.subtract(x, self.x0) ** 2 + np.subtract(y, self.y0) ** 2) * np.radians(
            self.pixel_arcsec / 3600
        ) ** 2
        return (1 + squared) ** -1.5 if self.kind == "TAN" else (1 + squared / 4) ** -2

    def fits_cards(self) -> dict[str, float | str]:
        return {
            "CTYPE1": f"RA---{self.kind}",
            "CTYPE2": f"DEC--{self.kind}",
            "CUNIT1": "deg",
            "CUNIT2": "deg",
            "CRVAL1": self.ra % 360,
            "CRVAL2": self.dec,
            "CRPIX1": self.x0 + 1,
            "CRPIX2": self.y0 + 1,
            "CDELT1": (1 if self.mirrored else -1) * self.pixel_arcsec / 3600,
            "CDELT2": self.pixel_arcsec / 3600,
            "LONPOLE": self.pole_longitude,
            "RADESYS": "ICRS",
        }
