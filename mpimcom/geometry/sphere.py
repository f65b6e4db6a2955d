"""Directions on the sky. Working with unit vectors keeps RA = 0 and the poles ordinary."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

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
    """A stereographic pixel grid. With LONPOLE 180, x runs west and y north. (x0, y0) is the centre's pixel."""

    ra: float
    dec: float
    pixel_arcsec: float
    x0: float = 0.0
    y0: float = 0.0
    pole_longitude: float = 180.0

    @cached_property
    def _axes(self) -> tuple[Float64, Float64, Float64]:
        west, north = west_and_north(self.ra, self.dec)
        turn = np.radians(self.pole_longitude - 180)
        x_axis = np.cos(turn) * west + np.sin(turn) * north
        return x_axis, np.cos(turn) * north - np.sin(turn) * west, unit_vectors(self.ra, self.dec)

    def to_pixel(self, vectors: Float64) -> tuple[Float64, Float64]:
        x_axis, y_axis, centre = self._axes
        scale = 2 / np.maximum(1 + dot(vectors, centre), 1e-12) / np.radians(self.pixel_arcsec / 3600)
        return self.x0 + scale * dot(vectors, x_axis), self.y0 + scale * dot(vectors, y_axis)

    def to_sky(self, x: ArrayLike, y: ArrayLike) -> Float64:
        x_axis, y_axis, centre = self._axes
        half = np.radians(self.pixel_arcsec / 3600) / 2
        u, v = (np.asarray(x)[..., None] - self.x0) * half, (np.asarray(y)[..., None] - self.y0) * half
        return (2 * u * x_axis + 2 * v * y_axis + (1 - u * u - v * v) * centre) / (1 + u * u + v * v)

    def fits_cards(self) -> dict[str, float | str]:
        return {
            "CTYPE1": "RA---STG",
            "CTYPE2": "DEC--STG",
            "CUNIT1": "deg",
            "CUNIT2": "deg",
            "CRVAL1": self.ra % 360,
            "CRVAL2": self.dec,
            "CRPIX1": self.x0 + 1,
            "CRPIX2": self.y0 + 1,
            "CDELT1": -self.pixel_arcsec / 3600,
            "CDELT2": self.pixel_arcsec / 3600,
            "LONPOLE": self.pole_longitude,
            "RADESYS": "ICRS",
        }
