"""Sorting the FITS files of a folder or an association into one reader's exposures, their sidecars, and the rest."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

from mpimcom.errors import InputError
from mpimcom.exposures.conventions import Conventions, HeaderFacts, card_value, is_none
from mpimcom.exposures.fits_headers import FITS_NAME, FitsHeaders, read_headers
from mpimcom.exposures.inventory import Reason, without_path
from mpimcom.exposures.listing import Source, as_association, listed_files
from mpimcom.exposures.planes import KEYS, NamedPlanes, Plane, file_label, file_words
from mpimcom.exposures.sidecars import Pairing, Sidecar, pair_files, with_neighbours
from mpimcom.geometry.sphere import separation_deg, unit_vectors

TRUNCATED = "is truncated, as if its copying was cut short"
_PROCESSED = r"cal(ib(rated)?)?|red(uced)?|proc(essed)?|corr(ected)?|clean(ed)?|wcs|solved|new|cc"
_SAME_POINTING_DEG = 0.1


class Reader(Protocol):
    """What is asked of a camera, as `FitsExposure` describes it."""

    def recognises(self, cards: Any) -> bool: ...

    def refusal(self, file: FitsHeaders) -> str: ...

    def band_of(self, cards: Any) -> str: ...

    def superseded(self, paths: list[Any]) -> dict[Any, Any]: ...


class ImageFile(NamedTuple):
    """A file that can be coadded."""

    file: FitsHeaders
    band: str  # as its header spells it
    sidecars: list[Sidecar]


def _pairing(source: Source, named: NamedPlanes) -> Pairing:
    listed = listed_files(source, FITS_NAME)
    if not as_association(source):
        return pair_files(listed, named)
    images, orphans = pair_files(with_neighbours(listed), named)
    sidecars = {sidecar.path for path in listed for sidecar in images.get(path, ())}
    # A listed file is an image, whatever its name, unless it belongs to another that is listed.
    return Pairing({path: images.get(path, []) for path in listed if path not in sidecars}, {})


def _points_elsewhere(file: FitsHeaders, other: FitsHeaders) -> bool:
    """A standard star's frame may be called std."""
    ends = [[card_value(each.cards(), f"CRVAL{axis}") for axis in "12"] for each in (file, other)]
    if not all(isinstance(value, float) for end in ends for value in end):
        return False
    return bool(separation_deg(unit_vectors(*ends[0]), unit_vectors(*ends[1])) > _SAME_POINTING_DEG)


def _fitting_sidecars(file: FitsHeaders, sidecars: Sequence[Sidecar], left_out: dict[Any, Reason]) -> list[Sidecar]:
    """Return those that have an image for some chip. Without one that is damaged, the exposure would be wrong."""
    fitting = []
    for sidecar in sidecars:
        if sidecar.plane is not Plane.UNUSED:
            try:
                other = read_headers(sidecar.path)
            except InputError as error:
                raise InputError(f"its {sidecar.plane.value} are in {error}") from None
            if not other.is_whole:
                raise InputError(f"its {sidecar.plane.value} are in {sidecar.path.name}, which {TRUNCATED}")
            if not any(file.of_chip(chip, other.images, other) for chip in file.science):
                left_out[sidecar.path] = Reason(f"is named as an image's {sidecar.plane.value}, but has another shape")
                continue
            if _points_elsewhere(file, other):
                left_out[sidecar.path] = Reason(f"is named as an image's {sidecar.plane.value}, but points elsewhere")
                continue
        fitting.append(sidecar)
    return fitting


def _require_named_planes(path: Any, file: FitsHeaders, sidecars: Sequence[Sidecar]) -> None:
    present = {label.plane for label in file.labels.values()} | {sidecar.plane for sidecar in sidecars}
    present.add(file_label(path.name, file.named).plane)
    for plane, name in file.named:
        if plane not in present and not is_none(name):
            raise InputError(f"has no HDU {name}, and no file of that suffix ({KEYS[plane]})")


def _second_images(images: dict[Any, ImageFile]) -> dict[Any, Reason]:
    """Of two files with one WCS and date, whose names differ by a last word, return the map or the earlier stage."""
    by_name = {(str(getattr(path, "parent", "")), file_words(path.name)): path for path in images}
    seconds = {}
    for (folder, words), path in by_name.items():
        if len(words) > 1 and re.fullmatch("[a-z]{2,}", words[-1]) and (first := by_name.get((folder, words[:-1]))):
            own, other = images[path].file, images[first].file
            if own.signature(own.science[0]) == other.signature(other.science[0]):
                if re.fullmatch(_PROCESSED, words[-1]):
                    seconds[first] = Reason(f"is the same exposure as {path.name}", is_loss=False)
                else:
                    seconds[path] = Reason(f"has the WCS and the date of {first.name}, so it is a map or a copy of it")
    return seconds


def _image(
    reader: Reader, path: Any, sidecars: list[Sidecar], conventions: Conventions, left_out: dict[Any, Reason]
) -> ImageFile | None:
    """Return None for another reader's file. Raise InputError for one that cannot be used."""
    file = read_headers(path, conventions.planes)
    cards = file.cards()
    if not reader.recognises(cards):
        return None
    if not file.is_whole:
        raise InputError(TRUNCATED)
    if "PRODUCT" in cards or "MPIMPSF" in cards or not file.images:
        left_out[path] = Reason("is a product of mpimcom's" if file.images else "holds no image", is_loss=False)
        return None
    if why := reader.refusal(file):
        raise InputError(why)
    sidecars = _fitting_sidecars(file, sidecars, left_out)
    _require_named_planes(path, file, sidecars)
    return ImageFile(file, HeaderFacts(cards, conventions, path).named_band or reader.band_of(cards), sidecars)


def sort_files(
    reader: Reader, source: Source, conventions: Conventions
) -> tuple[dict[Any, ImageFile], dict[Any, Reason]]:
    """Return by their paths a reader's images in all bands, and the files that are left out."""
    pairing = _pairing(source, conventions.planes)
    left_out = {}
    for path, plane in pairing.orphans.items():
        is_loss = plane is not Plane.UNUSED and len(file_words(path.name)) > 1
        left_out[path] = Reason(f"is named as an image's {plane.value}, and no image has its name", is_loss)

    images = {}
    for path, sidecars in pairing.images.items():
        try:
            if image := _image(reader, path, sidecars, conventions, left_out):
                images[path] = image
        except InputError as error:
            left_out[path] = Reason(without_path(error, path))
    for path, better in reader.superseded(list(images)).items():
        left_out[path] = Reason(f"is the same exposure as {better.name}", is_loss=False)
    images = {path: image for path, image in images.items() if path not in left_out}
    left_out |= _second_images(images)
    return {path: image for path, image in images.items() if path not in left_out}, left_out
