"""Telling units from names, and the length of a unit of time."""

import re
import unicodedata

_SECONDS = {
    spelling: seconds
    for seconds, spellings in {
        1.0: "s sec secs second seconds sek sekunden seg segundos secondes с сек 秒",
        1e-3: "ms msec millis millisecond milliseconds мс 毫秒",
        1e-6: "us μs usec μsec micros microsecond microseconds",
        1e-9: "ns nsec nanos nanosecond nanoseconds",
        1e-12: "ps picosecond picoseconds",
        60.0: "min mins minute minutes",
        3600.0: "h hr hrs hour hours",
        86400.0: "d day days",
    }.items()
    for spelling in spellings.split()
}
_FACTOR = (
    r"(?:[pnuμmcdhkMG]?(?:s|m|g|A|V|W|N|J|K|Pa|Hz|Nm|Wh|VA|rad|bar|mol|[lL]|Ω|[oO]hm)"
    r"|[CF%°1-]|°[CF]|dB|pH|(?i:deg ?[CF]?|degrees?|rpm|rev|ppm|psi|pu|a\.u\.|in|ft|lbf?|counts?"
    r"|volts?|amps?|amperes?|watts?|newtons?|met(?:er|re)s?|kelvin|celsius|percent"
    f"|{'|'.join(_SECONDS)}))"
    r"(?:\^?[-−]?\d)?"
)
_UNIT = re.compile(rf"{_FACTOR}(?:[/*·. ]{_FACTOR}){{0,4}}")
_PREFIXES = {"n": 1e-9, "u": 1e-6, "μ": 1e-6, "m": 1e-3, "k": 1e3, "M": 1e6, "G": 1e9}
_RATE = re.compile(r"([mkKMG]?)((?i:hz|hertz|sps|(?:1|sa?|samples?)/s(?:ec(?:ond)?)?))")
_BRACKETED = re.compile(r"\[([^\[\]]*)\]$|\(([^()]*)\)$")


def seconds_in(unit: str) -> float | None:
    """The length of `unit`, if it is one of time."""
    return _SECONDS.get(unicodedata.normalize("NFKC", unit).strip().lower())


def hertz_in(unit: str) -> float | None:
    """The size of `unit`, if it is one of a rate."""
    match = _RATE.fullmatch(unit.strip())
    if not match or (match[1] == "m" and match[2] != "Hz"):
        # `mhz` in lower case may as well be megahertz.
        return None
    return _PREFIXES.get(match[1].replace("K", "k"), 1.0)


def in_base_unit(unit: str) -> tuple[str, float]:
    """`mV` as `V` and 0.001."""
    if seconds := seconds_in(unit):
        return "s", seconds
    if unit[:1] in _PREFIXES and is_unit(unit[1:]):
        return unit[1:], _PREFIXES[unit[0]]
    return unit, 1.0


def is_unit(text: str) -> bool:
    """Whether a cell of a header reads as a unit rather than as a name."""
    text = unicodedata.normalize("NFKC", text)
    return bool(_BRACKETED.match(text) or _UNIT.fullmatch(text))


def bare_unit(text: str) -> str:
    """A cell of a row of units, without its brackets. A dash stands for no unit."""
    unit = text[1:-1].strip() if _BRACKETED.match(text) else text
    return "" if unit == "-" else unit


def split_unit(title: str) -> tuple[str, str]:
    """`speed [rad/s]` or `speed (rad/s)` as a name and a unit."""
    match = _BRACKETED.search(title)
    if not match or not (name := title[: match.start()].strip()):
        return title, ""
    inside = match[0][1:-1].strip()
    # `x[2]` and `u(t)` are names.
    if inside.isdigit() or inside in ("t", "k", "n", "i"):
        return title, ""
    return name, bare_unit(match[0])
