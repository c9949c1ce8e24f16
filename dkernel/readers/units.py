"""Units of energy and power."""

import re
from fractions import Fraction

from dkernel.errors import InputError
from dkernel.timegrid import HOUR

_PREFIXES = {"": 1, "k": 10**3, "M": 10**6, "G": 10**9}
_WATTS = {prefix + base: size for prefix, size in _PREFIXES.items() for base in ("W", "Wh")}
_SPELLINGS = {unit.lower(): unit for unit in _WATTS}
_IN_NAME = re.compile(
    r"(?<![^\W_])[kmg]wh?(?![^\W\d_])|(?<![^\W_])wh(?![^\W_])|(?<=[(\[])w(?=[)\]])|(?:(?<=power)|(?<=watt))[ _]w$|^w$",
    re.IGNORECASE,
)
_SPELT_OUT = re.compile(r"\b(kilo|mega)?watts?([ -]?hours?)?\b", re.IGNORECASE)
_REACTIVE = re.compile(
    r"(?<![a-z])(?:[km]va(?:rh?|h)?|varh|vah|r[eé]a[ck]ti[vef]\w*|blind[al]\w+)(?![a-z])"
    r"|\d:[3-8]\.(?:5|8|9|29)\.\d",  # OBIS codes
    re.IGNORECASE,
)
_FOREIGN = re.compile(
    r"[°º] ?[CF]\b|℃|[%€$£]|(?<![^\W_])(?:m³|deg_?[cf]|ccf|therms?|hz)(?![^\W_])"
    r"|[(\[](?:m3|hPa|m/s|W/m.|(?-i:V))[)\]]",
    re.IGNORECASE,
)


def standard(unit: str) -> str:
    """The usual spelling: kWh for KWH. Other units stay as they are."""
    return _SPELLINGS.get(unit.lower().replace(" ", ""), unit.strip())


def unit_in(name: str) -> str | None:
    """The unit of energy or power that a heading mentions."""
    if "w" not in name.lower() or re.search(r"(?:/|\bper )\s?[kmg]?wh", name, re.IGNORECASE):  # none, or a price
        return None
    name = re.sub(r"(?<![^\W_])([kKMG])[ _.·-](?=W)|(?<=[kKMG]W)[ _.·-](?=[hH]\b)", r"\1", name)  # K Wh, kW h
    if found := _IN_NAME.search(re.sub(r"(?<=[a-z]{3})(?=[KMG][Ww]h?$)", " ", name)):
        return standard(found[0].strip(" _"))
    if found := _SPELT_OUT.search(name):
        return standard(f"{(found[1] or '')[:1]}W{'h' * bool(found[2])}")
    return None


def is_reactive(name: str) -> bool:
    """Whether a heading or a unit is of reactive or apparent power or energy."""
    return _REACTIVE.search(name) is not None


def is_foreign(name: str) -> bool:
    """Whether a heading or a unit is of something else than electricity, such as degrees or cubic metres."""
    return _FOREIGN.search(name) is not None and not unit_in(name)


def is_energy(unit: str | None) -> bool | None:
    """True for energy, False for power, and None for any other unit."""
    return standard(unit).endswith("h") if unit and standard(unit) in _WATTS else None


def factor(unit: str | None, target: str | None, step: int) -> Fraction:
    """What turns a reading in `unit` over `step` seconds into `target`. An unstated unit matches any."""
    if not unit or not target or unit.lower() == target.lower():
        return Fraction(1)
    if is_energy(unit) is None or is_energy(target) is None:
        raise InputError(f"It is in {unit} but the store is in {target}. Convert it, or use another store.")
    hours = Fraction(step, HOUR) ** (bool(is_energy(target)) - bool(is_energy(unit)))
    return Fraction(_WATTS[standard(unit)], _WATTS[standard(target)]) * hours
