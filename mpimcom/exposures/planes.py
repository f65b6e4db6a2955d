"""Telling an image of the sky from its errors, weights and flags, by the name of an HDU or of a file."""

import re
from enum import Enum
from typing import NamedTuple


class Plane(Enum):
    """What an image holds. The value is what messages call it."""

    SCIENCE = "image"
    SIGMA = "errors"
    VARIANCE = "variances"
    WEIGHT = "weights"  # inverse variances, perhaps times any factor
    FLAGS = "flags"
    UNUSED = "map"  # such as a background or a coverage


Words = tuple[str, ...]
NamedPlanes = tuple[tuple[Plane, str], ...]  # a user's names, each of an HDU or in the names of files

KEYS = {
    Plane.SCIENCE: "SCIPLANE",
    Plane.SIGMA: "ERRPLANE",
    Plane.VARIANCE: "VARPLANE",
    Plane.WEIGHT: "WHTPLANE",
    Plane.FLAGS: "DQPLANE",
}
# The order is that of priority: VAR_POISSON is not read, and INV_VAR is a weight.
_USUAL_WORDS = {
    Plane.UNUSED: "bkg bkgd back background seg segm segmap cat psf psfs cov coverage expmap con ctx area samp "
    "poisson rnoise noise imarr wcsdvarr wcsgrid bdmsk brmsk sciimgdaopsfcent chi2 model resid residual diff resamp",
    Plane.WEIGHT: "wht wt wgt weight weights weightmap whtmap ivar invvar inv inverse invmse conf confidence oow",
    Plane.VARIANCE: "var variance variances varmap stat mse",
    Plane.SIGMA: "err errs error errors errmap rms rmsmap rmse sig sigma std stddev unc uncert uncertainty bunc cbunc",
    Plane.FLAGS: "dq dqmask msk mask masks flg flag flags bpm badpix badpixels qual quality ood mskimg bimsk c1m",
    Plane.SCIENCE: "sci science",
}
_PLANE_OF_WORD = {word: plane for plane, words in _USUAL_WORDS.items() for word in words.split()}
_UNUSED_HDU_WORDS = {"time", "flat", "sky", "exp"}  # which in a file's name may mean anything
_FITS_ENDINGS = re.compile(r"(?i)\.(fits?|fts|gz|fz|bz2)\b")


class Label(NamedTuple):
    """What a name says: the plane, if any, and the words before and after the one that says so."""

    plane: Plane | None
    before: Words
    after: Words = ()

    @property
    def rest(self) -> Words:
        return self.before + self.after


def file_words(name: str) -> Words:
    """A last word may follow a digit directly, as in frame1wht. Others may not, since Hubble has names like j8c01dq."""
    stem = _FITS_ENDINGS.sub("", name).lower()
    return tuple(filter(None, re.split(r"[-._\s]+|(?<=\d)(?=[a-z]{3,}$)", stem)))


def _hdu_words(name: str) -> Words:
    return tuple(re.findall(r"[a-z]+|\d+", name.lower()))


def _usual_label(words: Words) -> Label:
    for plane in _USUAL_WORDS:
        for index in reversed(range(len(words))):
            if _PLANE_OF_WORD.get(words[index]) is plane:
                return Label(plane, words[:index], words[index + 1 :])
    return Label(None, words)


def _named_label(words: Words, plane: Plane, wanted: Words) -> Label | None:
    for start in reversed(range(len(words))):
        if wanted and words[start : start + len(wanted)] == wanted:
            return Label(plane, words[:start], words[start + len(wanted) :])
    return None


def _unless_overridden(label: Label, named: NamedPlanes) -> Label:
    """A plane that the user has named, or has called none, is not also taken by its usual names."""
    if label.plane is Plane.SCIENCE and Plane.SCIENCE in dict(named):
        return label._replace(plane=None)
    return label._replace(plane=Plane.UNUSED) if label.plane in dict(named) else label


def hdu_label(name: str, named: NamedPlanes = ()) -> Label:
    words = _hdu_words(name)
    for plane, wanted in named:
        if label := _named_label(words, plane, _hdu_words(wanted)):
            return label
    if _UNUSED_HDU_WORDS.intersection(words):
        return Label(Plane.UNUSED, words)
    return _unless_overridden(_usual_label(words), named)


def file_label(name: str, named: NamedPlanes = ()) -> Label:
    words = file_words(name)
    for plane, wanted in named:
        if label := _named_label(words, plane, file_words(wanted)):
            return label
        if glued := re.fullmatch(rf"(.*\d){re.escape(wanted.lower())}", words[-1] if words else ""):
            return Label(plane, (*words[:-1], glued[1]))
    # Only the last such word counts, since a target may be called sigma_ori.
    for index in reversed(range(len(words))):
        if words[index] in _PLANE_OF_WORD:
            return _unless_overridden(Label(_PLANE_OF_WORD[words[index]], words[:index], words[index + 1 :]), named)
    return Label(None, words)
