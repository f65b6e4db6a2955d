"""Pairing images with the files of errors, weights and flags that lie beside them, by their names."""

import os
import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from mpimcom.exposures.fits_headers import FITS_NAME
from mpimcom.exposures.planes import Label, NamedPlanes, Plane, Words, file_label, file_words


class Sidecar(NamedTuple):
    """A file that holds one kind of plane for each chip of an image's file."""

    plane: Plane
    path: Any


class Pairing(NamedTuple):
    """Some files, as images with their sidecars, and as maps that belong to no image."""

    images: dict[Any, list[Sidecar]]
    orphans: dict[Any, Plane]


def with_neighbours(members: Sequence[Any]) -> list[Any]:
    """Return the FITS files in the folders of some listed files, since a list often names only the images."""
    neighbours: list[Any] = []
    for folder in dict.fromkeys(member.parent for member in members if isinstance(member, Path)):
        with suppress(OSError):
            neighbours += [folder / name for name in sorted(os.listdir(folder)) if re.fullmatch(FITS_NAME, name)]
    return list(dict.fromkeys([*members, *neighbours]))


def _folder(path: Any) -> str:
    return str(getattr(path, "parent", ""))


def _name_templates(words: Words) -> list[tuple[Words, Words]]:
    """Return the name with each word blanked out in turn, as (before, after). Serial numbers stay."""
    return [
        (words[:index], words[index + 1 :])
        for index, word in enumerate(words)
        if re.fullmatch(r"[a-z]+(\d[a-z])?", word)
    ]


def pair_files(paths: Sequence[Any], named: NamedPlanes = ()) -> Pairing:
    """A sidecar has its image's name with one more word, such as weight, or with that word in place of another."""
    labels: dict[Any, Label] = {path: file_label(path.name, named) for path in paths}
    maps = {path: label for path, label in labels.items() if label.plane not in (None, Plane.SCIENCE)}
    by_whole_name = defaultdict(list)
    by_template = defaultdict(list)
    for path in paths:
        words = file_words(path.name)
        by_whole_name[_folder(path), words].append(path)
        for around in _name_templates(words) if path not in maps else ():
            by_template[_folder(path), around].append(path)

    sidecars = defaultdict(list)
    orphans = {}
    paired = set()
    for path, label in maps.items():
        assert label.plane
        owners = by_whole_name.get((_folder(path), label.rest))
        if label.rest and (owners := owners or by_template.get((_folder(path), (label.before, label.after)))):
            paired.add(path)
            for owner in owners:
                sidecars[owner].append(Sidecar(label.plane, path))
        elif label.before or not label.after:  # a first word is more likely a target's name, as in sigma_ori
            orphans[path] = label.plane
    no_images_remain = len(paired) + len(orphans) == len(paths)
    if no_images_remain:  # a word in the middle of the names then says nothing, and nor does one such as "resamp"
        orphans = {path: plane for path, plane in orphans.items() if not maps[path].after and plane is not Plane.UNUSED}
    return Pairing({path: sidecars[path] for path in paths if path not in paired and path not in orphans}, orphans)
