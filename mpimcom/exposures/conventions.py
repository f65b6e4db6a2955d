"""What a header says of an exposure, under the cards that observatories use, or under those that the user names."""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

from mpimcom.dates import mjd_of
from mpimcom.errors import UnusableExposure
from mpimcom.exposures.planes import NamedPlanes

Given = str | float | None  # a card's name, a value for all the exposures, "none", or None for the usual cards

# Each list is in the order of preference.
_SECONDS = ("EFFEXPTM", "EXPTIME", "XPOSURE", "EXPOSURE", "EXP_TIME", "EXP-TIME", "INTTIME", "ITIME")
_GAINS = ("EGAIN", "GAIN", "CCDGAIN", "GAINA", "GAIN1")  # beside EGAIN, GAIN is a setting of the camera
_SATURATIONS = ("SATURATE", "SATLEVEL", "SATUR", "SATURATA")
_ZERO_POINTS = ("MAGZP", "MAGZERO", "ZPAB", "PHOTZP", "ABMAG_ZP", "ZP_AB", "MAG_ZP", "ZEROPT", "ZEROPNT", "ZPT", "ZP")
_RATE_ZERO_POINTS = ("MAGZEROP", "MAGZPT", "L1ZP", "PHOT_C")  # for one count a second
_MAGNITUDE_SYSTEMS = ("MAGSYS", "PHOTSYS", "TELESCOP", "ORIGIN")
_VEGA = r"(?i)vega|\b(wise|2mass|vista|ukirt)\b"  # these surveys' zero points are on that system
_FLUX_CARDS = ("BUNIT", "FLUXMAG0", "PHOTFLAM", "PHOTPLAM", "FLXSCALE")
_STARTS = ("EXPSTART", "MJD-BEG", "MJD-OBS", "MJD_OBS", "MJDOBS", "OBSMJD", "DATE-BEG", "DATE-OBS", "DATE_OBS")
_OTHER_DATES = ("MJD", "MJDSTART", "MJD-STR", "JD", "JD-OBS", "JD_OBS", "OBSJD")  # taken for the start too
_MIDDLES = ("MJD-AVG", "MJD-MID", "DATE-AVG")
_TIMES_OF_DAY = ("TIME-OBS", "TIME_OBS", "UT", "UTC", "UTSTART", "UT-START", "UTC-OBS", "UT-OBS")
_BANDS = ("FILTER", "BAND", "FILTNAM", "FILTNAME", "FILTERS", "FILTERID", "FILT", "FPA.FILTER")
_WHEELS = ("FILTER1", "FILTER2", "FILTER3", "FILTNAM1", "FILTNAM2", "ESO INS FILT1 NAME", "ESO INS FILT2 NAME")
USUAL_CARDS = (
    *_SECONDS, *_GAINS, *_SATURATIONS, *_ZERO_POINTS, *_RATE_ZERO_POINTS, *_MAGNITUDE_SYSTEMS, *_FLUX_CARDS,
    *_STARTS, *_OTHER_DATES, *_MIDDLES, *_TIMES_OF_DAY, *_BANDS, *_WHEELS,
)  # fmt: skip

_EMPTY_SLOT = r"(?i)(clear|open|empty|none|free|n/a)[\w ]{0,2}|"
_PER_SECOND = r"(?i)/\s*s(ec|econd)?\b|\b(per|1|one)[- ]?s(ec|econd)?\b"
_LEAST_ZERO_POINT = 5.0  # pipelines write 0, -1 or 99 where their fit has failed
_GREATEST_ZERO_POINT = 50.0
_JD_OF_MJD_ZERO = 2_400_000.5
_DAY_SECONDS = 86_400


@dataclass(frozen=True)
class Conventions:
    """Where some files depart from the usual names."""

    unit: str | None = None
    zero_point: Given = None
    rate_zero_point: Given = None
    gain: Given = None
    saturation: Given = None
    seconds: Given = None
    date: str | None = None
    band: str | None = None
    planes: NamedPlanes = ()

    @property
    def cards(self) -> list[str]:
        """The cards that these name."""
        given = self.zero_point, self.rate_zero_point, self.gain, self.saturation, self.seconds, self.date, self.band
        return [each.upper() for each in given if isinstance(each, str)]

    @property
    def names_zero_point(self) -> bool:
        return any(each is not None and not is_none(each) for each in (self.zero_point, self.rate_zero_point))


class ZeroPoint(NamedTuple):
    """The magnitude of a source whose stored values add up to 1, or to 1 for each second."""

    magnitude: float
    is_per_second: bool = False
    is_vega: bool = False


def is_none(given: Given) -> bool:
    return str(given).lower() == "none" and given is not None


def card_value(cards: Any, name: str) -> Any:
    """Return None for a card that is absent, empty or not valid FITS."""
    from astropy.io.fits import VerifyError

    with suppress(VerifyError):
        return cards.get(name.upper())
    return None


def positive_card(cards: Any, *names: str) -> float:
    """Return the first of some cards that holds a number above 0, even as text, or NaN."""
    for name in names:
        with suppress(TypeError, ValueError):
            value = card_value(cards, name)
            if not isinstance(value, bool) and 0 < float(value) < math.inf:
                return float(value)
    return math.nan


def _text(cards: Any, name: str) -> str:
    value = card_value(cards, name)
    return "" if value is None else str(value).strip()


def usual_band(cards: Any) -> str:
    """Return the filter's name. Of several wheels, those that are empty don't count."""
    in_wheels = [text for name in _WHEELS if not re.fullmatch(_EMPTY_SLOT, text := _text(cards, name))]
    first, *others = (_text(cards, name) for name in _BANDS)
    names = [first, "+".join(in_wheels), *others]
    filled = (name for name in names if not re.fullmatch(_EMPTY_SLOT, name))
    return next(filled, first or "UNKNOWN")


@dataclass(frozen=True)
class HeaderFacts:
    """The facts of one exposure. A number that its header lacks is NaN."""

    cards: Any
    given: Conventions
    path: object

    def _require(self, card: str, key: str) -> None:
        if card_value(self.cards, card) is None:
            raise UnusableExposure(f"{self.path}: has no card {card.upper()} ({key})")

    def _number(self, given: Given, usual: Sequence[str], key: str) -> float:
        if given is None:
            return positive_card(self.cards, *usual)
        if is_none(given):
            return math.nan
        if isinstance(given, str):
            self._require(given, key)
            return positive_card(self.cards, given)
        return given

    @property
    def unit(self) -> str:
        """As it is written, or empty."""
        return "" if is_none(self.given.unit) else self.given.unit or _text(self.cards, "BUNIT")

    @property
    def seconds(self) -> float:
        return self._number(self.given.seconds, _SECONDS, "EXPTIME")

    @property
    def gain(self) -> float:
        """Electrons for one count."""
        return self._number(self.given.gain, _GAINS, "GAIN")

    @property
    def saturation(self) -> float:
        """The stored value from which a pixel is saturated."""
        return self._number(self.given.saturation, _SATURATIONS, "SATURATE")

    @property
    def named_band(self) -> str | None:
        """The band in the card that the user names, if any."""
        if self.given.band is None:
            return None
        if is_none(self.given.band):
            return "UNKNOWN"
        self._require(self.given.band, "BANDCARD")
        return _text(self.cards, self.given.band)

    def _comment(self, card: str) -> str:
        return self.cards.comments[card] if hasattr(self.cards, "comments") and card in self.cards else ""

    def _zero_points(self) -> Iterator[ZeroPoint]:
        is_vega = any(re.search(_VEGA, _text(self.cards, name)) for name in _MAGNITUDE_SYSTEMS)
        given = {False: self.given.zero_point, True: self.given.rate_zero_point}
        if any(each is not None for each in given.values()):
            for is_per_second, each in given.items():
                magnitude = positive_card(self.cards, each) if isinstance(each, str) else each
                says_vega = isinstance(each, str) and "VEGA" in self._comment(each).upper()
                yield ZeroPoint(magnitude or math.nan, is_per_second, is_vega or says_vega)
            return
        for card in (*_ZERO_POINTS, *_RATE_ZERO_POINTS):
            comment = self._comment(card)
            is_per_second = card in _RATE_ZERO_POINTS or bool(re.search(_PER_SECOND, comment))
            yield ZeroPoint(positive_card(self.cards, card), is_per_second, is_vega or "VEGA" in comment.upper())
        yield ZeroPoint(2.5 * math.log10(positive_card(self.cards, "FLUXMAG0")))
        flux_density = positive_card(self.cards, "PHOTFLAM") * positive_card(self.cards, "PHOTPLAM") ** 2
        yield ZeroPoint(-2.5 * math.log10(flux_density) - 2.40795, is_per_second=True)  # STScI's definition, as AB

    @property
    def zero_point(self) -> ZeroPoint | None:
        sound = (each for each in self._zero_points() if _LEAST_ZERO_POINT < each.magnitude < _GREATEST_ZERO_POINT)
        return next(sound, None)

    @property
    def flux_scale(self) -> float:
        """The factor that SCAMP or its like has found to bring the exposures to one scale."""
        return math.nan if is_none(self.given.zero_point) else positive_card(self.cards, "FLXSCALE")

    def _day_share(self) -> float:
        """Return the time of day, where that has a card of its own."""
        for card in _TIMES_OF_DAY:
            if clock := re.fullmatch(r"(\d\d?)[: ](\d\d?)(?:[: ](\d\d?\.?\d*))?Z?", _text(self.cards, card)):
                hours, minutes, seconds = (float(part or 0) for part in clock.groups())
                return (3600 * hours + 60 * minutes + seconds) / _DAY_SECONDS
        return 0.0

    def _mjd(self, card: str) -> float:
        """Return the date in a card that holds an MJD, a JD, an ISO date, or FITS's old DD/MM/YY."""
        text = re.sub(r"^(\d\d)/(\d\d)/(\d\d)$", r"19\3-\2-\1", _text(self.cards, card)).replace("/", "-")
        number = positive_card(self.cards, card)
        with suppress(ValueError):
            mjd = mjd_of(number - _JD_OF_MJD_ZERO if number > _JD_OF_MJD_ZERO else text)
            return mjd + self._day_share() if mjd.is_integer() else mjd
        return math.nan

    @property
    def start_mjd(self) -> float:
        """A card that has the time of day is preferred to one that has only the day."""
        if is_none(self.given.date):
            return math.nan
        if self.given.date:
            self._require(self.given.date, "DATECARD")
            return self._mjd(self.given.date)
        half_days = (self.seconds if self.seconds > 0 else 0) / 2 / _DAY_SECONDS
        dates = [self._mjd(card) for card in (*_STARTS, *_OTHER_DATES)]
        dates += [self._mjd(card) - half_days for card in _MIDDLES]
        known = [date for date in dates if date > 0]
        timed = (date for date in known if not date.is_integer() and abs(date - known[0]) < 1)
        return next(timed, known[0] if known else math.nan)
