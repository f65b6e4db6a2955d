"""The headers of a FITS file, read once however many readers ask what it holds."""

import io
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

from astropy.io import fits

from mpimcom.errors import reading
from mpimcom.exposures.conventions import card_value
from mpimcom.exposures.planes import Label, NamedPlanes, Plane, hdu_label
from mpimcom.files import Location, file_stamp, open_input

FITS_NAME = r"(?i)[^.].*\.(fits?|fts)(\.gz|\.fz|\.bz2)?"
_RECORD = 2880  # bytes
_TYPE_CARDS = ("HDUCLAS3", "HDUCLAS2", "EXTTYPE")  # ESO's and Rubin's, which say what an HDU holds
_ASTROPY_TYPES = {"StdDevUncertainty": "ERR", "VarianceUncertainty": "VAR", "InverseVariance": "IVAR"}  # of UTYPE
_SIGNATURE = ("CRVAL1", "CRVAL2", "CRPIX1", "CRPIX2", "CD1_2", "PC1_2", "MJD-OBS", "DATE-OBS", "MJD", "JD", "FILTER")


@dataclass(frozen=True, eq=False)
class FitsInMemory:
    """An HDUList that a caller holds, which stands where a file's path would."""

    name: str
    hdus: Any

    def __str__(self) -> str:
        return self.name


@contextmanager
def open_hdus(path: Location | FitsInMemory) -> Iterator[Any]:
    """Yield astropy's HDUList, which reads each header when it is first asked for."""
    if isinstance(path, FitsInMemory):
        yield path.hdus
        return
    with ExitStack() as closer:
        with reading(path), warnings.catch_warnings(action="ignore"):
            stream = closer.enter_context(open_input(path))
            hdus = fits.open(stream, memmap=False, decompress_in_memory=True)
        yield closer.enter_context(hdus)


@dataclass(frozen=True)
class FitsHeaders:
    """Indexed by HDU. `shapes` are empty for whatever is not an image, and lack any leading axes of length one."""

    name: str  # of the file
    headers: tuple[Any, ...]
    names: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]
    is_whole: bool = True  # unlike a file whose copying was cut short
    named: NamedPlanes = ()

    @cached_property
    def images(self) -> list[int]:
        """The HDUs that hold one."""
        return [hdu for hdu, shape in enumerate(self.shapes) if shape]

    @cached_property
    def labels(self) -> dict[int, Label]:
        """What each image's name says of it, or else its cards."""
        labels = {}
        for hdu in self.images:
            header = self.headers[hdu]
            by_name = hdu_label(self.names[hdu], self.named)
            types = [_ASTROPY_TYPES.get(card_value(header, "UTYPE")), *(card_value(header, c) for c in _TYPE_CARDS)]
            by_cards = (hdu_label(str(each), self.named).plane for each in types if each)
            plane = by_name.plane if by_name.plane in dict(self.named) else next(filter(None, by_cards), by_name.plane)
            labels[hdu] = by_name._replace(plane=plane)
        return labels

    def signature(self, hdu: int) -> tuple[Any, ...]:
        """Return what two images of one exposure share: their shape, their WCS, their date and their band."""
        return self.shapes[hdu], *(card_value(self.headers[hdu], card) for card in _SIGNATURE)

    def has_wcs(self, hdu: int) -> bool:
        return "CTYPE1" in self.headers[hdu]

    @cached_property
    def science(self) -> list[int]:
        """The HDUs called SCI. Or else the images with a WCS that are not named as maps, and repeat no earlier one."""
        if called := [hdu for hdu, label in self.labels.items() if label.plane is Plane.SCIENCE]:
            return called
        unnamed = [hdu for hdu, label in self.labels.items() if label.plane is None]
        if not any(map(self.has_wcs, unnamed)):
            return unnamed[:1] if self.has_wcs(0) else []  # the primary HDU may hold the WCS of an extension
        by_signature = {self.signature(hdu): hdu for hdu in reversed(unnamed) if self.has_wcs(hdu)}
        return sorted(by_signature.values())

    def cards(self, hdu: int | None = None) -> Any:
        """Return the cards of an HDU, by default the first science HDU, with those of the primary that it lacks."""
        hdu = next(iter(self.science), 0) if hdu is None else hdu
        merged = self.headers[hdu].copy()
        if hdu:
            with warnings.catch_warnings(action="ignore"):
                merged.extend(self.headers[0], unique=True)
        return merged

    @cached_property
    def _common_words(self) -> set[str]:
        """Those in the names of all the chips, such as the CCD of CCD_A and CCD_B."""
        return {
            word for word in set.intersection(*(set(self.labels[hdu].rest) for hdu in self.science)) if word.isalpha()
        }

    def _chip_name(self, file: "FitsHeaders", hdu: int) -> tuple[Any, ...]:
        """Return what a plane shares with the others of its chip: its EXTVER, and words such as the 11 of DET11.RMS."""
        words = (word for word in file.labels[hdu].rest if word not in self._common_words)
        return card_value(file.headers[hdu], "EXTVER") or 1, *words

    @cached_property
    def _has_distinct_chips(self) -> bool:
        return len({self._chip_name(self, hdu) for hdu in self.science}) == len(self.science)

    def of_chip(self, chip: int, candidates: list[int], file: "FitsHeaders") -> list[int]:
        """Return those of some HDUs, of this file or another, that belong to a science HDU: by name, or by order."""
        if len(self.science) > 1:
            name = self._chip_name(self, chip)
            namesakes = [hdu for hdu in candidates if self._chip_name(file, hdu) == name]
            if namesakes and self._has_distinct_chips:
                candidates = namesakes
            elif len(candidates) == len(self.science):
                candidates = [candidates[self.science.index(chip)]]
            else:
                next_chip = next((hdu for hdu in self.science if hdu > chip), len(self.names))
                candidates = [hdu for hdu in candidates if file is self and chip < hdu < next_chip]
        return [hdu for hdu in candidates if file.shapes[hdu] == self.shapes[chip]]

    def companions(self, chip: int, plane: Plane) -> list[int]:
        """Return the HDUs that hold one kind of plane for a science HDU."""
        return self.of_chip(chip, [hdu for hdu, label in self.labels.items() if label.plane is plane], self)


def _is_whole(hdus: Any) -> bool:
    """The last record need not be padded. astropy passes in silence over a header that is cut short."""
    last = hdus[-1]
    place = last.fileinfo()
    stream = place["file"]
    stream.seek(0, io.SEEK_END)
    length, end = stream.tell(), place["datLoc"] + place["datSpan"]
    if length > end:
        stream.seek(end)
        return not b"XTENSION".startswith(stream.read(8))
    data_bytes = place["datSpan"] - _RECORD + 1 if isinstance(last, fits.CompImageHDU) else last.size
    return length >= place["datLoc"] + data_bytes


def _image_shape(hdu: Any) -> tuple[int, ...]:
    shape = tuple(hdu.shape) if hdu.is_image else ()
    while len(shape) > 2 and shape[0] == 1:
        shape = shape[1:]
    return shape


def _headers_of(path: Location | FitsInMemory) -> FitsHeaders:
    with open_hdus(path) as hdus, reading(path), warnings.catch_warnings(action="ignore"):
        headers = tuple(hdu.header.copy() for hdu in hdus)
        names = tuple(hdu.name for hdu in hdus)
        shapes = tuple(map(_image_shape, hdus))
        return FitsHeaders(path.name, headers, names, shapes, isinstance(path, FitsInMemory) or _is_whole(hdus))


@lru_cache(maxsize=512)
def _headers_of_file(path: Location, stamp: tuple[int, ...], named: NamedPlanes) -> FitsHeaders:
    return replace(_headers_of_file(path, stamp, ()), named=named) if named else _headers_of(path)


def read_headers(path: Location | FitsInMemory, named: NamedPlanes = ()) -> FitsHeaders:
    if isinstance(path, FitsInMemory):
        return replace(_headers_of(path), named=named)
    return _headers_of_file(path, tuple(file_stamp(path)), named)
