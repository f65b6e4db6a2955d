"""Angles, sizes and times as people type them. Each function raises ValueError with what it expected."""

import re

_NUMBER = r"(\d+\.?\d*|\.\d+)"
_SEXAGESIMAL = re.compile(
    rf"([+-]?)\s*{_NUMBER}\s*(deg|hr|[hd°º:]|\s)\s*(?:{_NUMBER}\s*(?:min|[m′':])?\s*(?:{_NUMBER}\s*(?:sec|s|″|\"|'')?)?)?"
)
_ARCSEC = {"": 1, "arcsec": 1, "as": 1, "s": 1, '"': 1, "″": 1, "''": 1, "arcmin": 60, "m": 60, "'": 60, "′": 60}
_ARCSEC |= dict.fromkeys(("deg", "d", "°"), 3600)
_SECONDS = {"d": 86400, "h": 3600, "m": 60, "s": 1}
_UNIT_WORDS = r"(d(?:ays?)?|h(?:ours?|rs?)?|m(?:in(?:ute)?s?)?|s(?:ec(?:ond)?s?)?)"


def _plain(text: str) -> str:
    return text.strip().lower().translate(str.maketrans("−–’”\xa0", "--'\" "))


def degrees(text: str, is_ra: bool) -> float:
    """With colons or spaces alone, a right ascension is in hours."""
    try:
        return float(_plain(text))
    except ValueError:
        match = _SEXAGESIMAL.fullmatch(_plain(text))
    example = "00:43:37.6 or 00h43m37.6s" if is_ra else "-46:18:04 or -46d18m04s"
    if not match or (match[3].strip() in ("", ":") and not match[4]):
        raise ValueError(f"{text!r} is not an angle; write degrees, {example}")
    whole, minutes, seconds = (float(match[group] or 0) for group in (2, 4, 5))
    is_hours = match[3].startswith("h") or (is_ra and match[3].strip() in ("", ":"))
    has_early_fraction = (match[4] and "." in match[2]) or (match[5] and "." in match[4])
    if max(minutes, seconds) >= 60 or has_early_fraction or (is_hours and (whole >= 24 or match[1] or not is_ra)):
        raise ValueError(f"{text!r} is out of range; write degrees, {example}")
    return (whole + minutes / 60 + seconds / 3600) * (15 if is_hours else 1) * (-1 if match[1] == "-" else 1)


def position_parts(text: str) -> list[str]:
    """Split the RA from the Dec, which a comma, a space or the Dec's sign may part."""
    if len(parts := re.split(r"\s*[,;]\s*", text.strip(" ()"))) > 1:
        return parts
    words = text.split()
    if len(words) % 2 == 0:
        return [" ".join(words[: len(words) // 2]), " ".join(words[len(words) // 2 :])]
    return re.split(r"(?<=[\ds])(?=[+−-]\d)", text.strip())


def arcseconds(text: str) -> float:
    match = re.fullmatch(r"([-+\d.e]+)\s*(\D*)", _plain(text))
    try:
        if match and match[2] in _ARCSEC:
            return float(match[1]) * _ARCSEC[match[2]]
    except ValueError:
        pass
    raise ValueError(f"{text!r} is not a size; write arcsec as 30, or 2arcmin or 0.1deg")


def seconds(text: str) -> float:
    """A bare number is seconds. The forms with colons or a dash are Slurm's."""
    text = _plain(text)
    if re.fullmatch(_NUMBER, text):
        return float(text)
    if re.fullmatch(rf"(?:{_NUMBER}\s*{_UNIT_WORDS}\s*)+", text):
        return sum(float(count) * _SECONDS[unit[0]] for count, unit in re.findall(rf"{_NUMBER}\s*([dhms])", text))
    if match := re.fullmatch(r"(\d+)-(\d+)(?::(\d\d?))?(?::(\d\d?))?", text) or re.fullmatch(
        r"()(?:(\d+):)?(\d+):(\d\d?)", text
    ):
        return sum(int(part or 0) * unit for part, unit in zip(match.groups(), _SECONDS.values()))
    raise ValueError(f"{text!r} is not a time; write seconds, 90m, 1h30m, MM:SS, HH:MM:SS or D-HH:MM:SS")
