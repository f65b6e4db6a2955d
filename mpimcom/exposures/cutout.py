"""The pixels of a rectangle of one exposure."""

from dataclasses import dataclass, replace
from enum import IntFlag
from typing import Any

import numpy as np

from mpimcom.arrays import Float64, Integers, Mask, Reals
from mpimcom.geometry.window import Window
from mpimcom.psf.model import PsfModel


class PixelFlag(IntFlag):
    """What is wrong with a pixel, in the same terms for every instrument."""

    REJECTED = 1  # it is not to be used
    SATURATED = 2  # whether or not it can still be used
    BLANK = 4  # it holds nothing at all, though no mask says so, as in a dead amplifier
    LOST = 8  # its flux, to saturation. Unless it is also rejected, a fitted star stands in for it
    CLIPPED = 16  # it is saturated, and has reached the level beyond which values are not true


def pixel_flags(shape: tuple[int, int], **masks: Mask | None) -> Integers:
    """Return the flags of a cutout from a mask for each, such as `rejected=` and `saturated=`."""
    flags = np.zeros(shape, np.uint8)
    for name, mask in masks.items():
        if mask is not None:
            flags |= np.asarray(mask, bool) * np.uint8(PixelFlag[name.upper()])
    return flags


@dataclass(frozen=True)
class Cutout:
    """A window of an exposure, as 2-D arrays in its unit of flux.

    `Exposure.read` returns one, and each later step of the reading returns a new one. Make one with `Cutout.of`.
    """

    window: Window
    image: Reals  # the flux in each pixel, less the sky
    flags: Integers  # of PixelFlag
    variance: Reals | None = None  # with the sources' own photons; None if it is unknown or was not asked for
    positions: Float64 | None = None  # (2, y, x): each pixel's x and y on the output grid, once it is placed on one
    psf: PsfModel | None = None

    @classmethod
    def of(
        cls,
        window: Window,
        image: Reals,
        variance: Reals | None = None,
        *,
        rejected: Mask | None = None,
        saturated: Mask | None = None,
        blank: Mask | None = None,
    ) -> "Cutout":
        """Make a cutout from an image and its masks.

        Parameters
        ----------
        window : Window
            Where the pixels lie on the detector.
        image : array
            The flux in each pixel, with the sky subtracted.
        variance : array, optional
            The variance of each pixel, including the sources' photons.
        rejected, saturated, blank : array of bool, optional
            True where a pixel is not to be used, where it is saturated, and where it holds nothing at all.
        """
        flags = pixel_flags(window.shape, rejected=rejected, saturated=saturated, blank=blank)
        return cls(window, np.asarray(image), flags, variance)

    def has(self, flag: PixelFlag) -> Mask:
        """Return which pixels have any of some flags."""
        return (self.flags & np.uint8(flag)) != 0

    @property
    def usable(self) -> Mask:
        """Which pixels are not rejected."""
        return ~self.has(PixelFlag.REJECTED)

    def flagged(self, **masks: Mask | None) -> "Cutout":
        """Return the cutout with further flags, given as for `of`."""
        return replace(self, flags=self.flags | pixel_flags(self.window.shape, **masks))

    def within(self, window: Window) -> "Cutout":
        """Return a part of the cutout, which shares its memory."""
        part = window.within(self.window)

        def cut(plane: Any) -> Any:
            return None if plane is None else plane[part]

        return Cutout(window, self.image[part], self.flags[part], cut(self.variance), cut(self.positions), self.psf)
