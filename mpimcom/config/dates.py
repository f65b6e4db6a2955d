"""The key DATES: the first and last start of the exposures to use."""

import datetime
import re
from typing import Any

_MJD_ZERO = datetime.datetime(1858, 11, 17, tzinfo=datetime.UTC)
_EARLIEST, _LATEST = 15_000.0, 125_000.0  # the years 1900 and 2200
SLACK = 1e-8  # days, by which an exposure's start may miss a date through rounding
_HINT = "write an ISO date such as 2027-07-31 or 2027-07-31T12:00, or an MJD"


def _mjd(value: Any, is_last: bool) -> float:
    if value is None or str(value).strip() == "":
        return _LATEST if is_last else _EARLIEST
    if hasattr(value, "mjd"):  # astropy's Time
        return float(value.utc.mjd)
    text = str(value).strip()
    if re.fullmatch(r"\d+\.?\d*", text):
        if not _EARLIEST <= float(text) <= _LATEST:
            raise ValueError(f"{text} is not an MJD from {_EARLIEST:.0f} to {_LATEST:.0f}; {_HINT}")
        return float(text)
    try:
        moment = datetime.datetime.fromisoformat(text.upper())
    except ValueError:
        raise ValueError(f"{text!r} is not a date; {_HINT}") from None
    mjd = (moment.replace(tzinfo=moment.tzinfo or datetime.UTC) - _MJD_ZERO) / datetime.timedelta(days=1)
    includes_its_day = is_last and len(text) <= len("2027-07-31")
    return mjd + 1 - 2 * SLACK if includes_its_day else mjd


def date_range(value: Any) -> tuple[float, float] | None:
    """Return two MJDs. Either end may be empty, and a last date with no time includes that day."""
    if value is None or value in ("", [], ()):
        return None
    ends = value
    if isinstance(value, str):
        ends = re.split(r"\s*(?:,|;|\.\.|\bto\b)\s*|\s+(?=\d{4}-|\d{5})", value.strip(" ()[]"))
    if not isinstance(ends, list | tuple) or len(ends) != 2:
        raise ValueError(f"expected [first, last], not {value!r}")
    first, last = _mjd(ends[0], is_last=False), _mjd(ends[1], is_last=True)
    if first > last:
        raise ValueError(f"{ends[0]} comes after {ends[1]}")
    return first, last


def iso_date(mjd: float) -> str:
    moment = _MJD_ZERO + datetime.timedelta(days=mjd)
    return moment.replace(tzinfo=None).isoformat(timespec="milliseconds")
