"""A statement of a VEX file, and its fields as numbers, names and times."""

import re
from dataclasses import dataclass
from datetime import date
from fractions import Fraction
from math import pi

from qcorr_cli import clock
from qcorr_cli.errors import QcorrError

Units = dict[str, Fraction]
"""Each unit as VEX spells it, and its size in SI units. `""` allows a bare number."""

YEAR = Fraction(36525, 100) * clock.DAY
_MILLI = Fraction(1, 1000)
TIME: Units = {
    "sec": Fraction(1),
    "msec": _MILLI,
    "usec": _MILLI**2,
    "nsec": _MILLI**3,
    "psec": _MILLI**4,
    "min": Fraction(60),
    "hr": Fraction(3600),
    "day": Fraction(clock.DAY),
    "yr": YEAR,
}
FREQUENCY: Units = {name: _MILLI**-n for n, name in enumerate(["Hz", "kHz", "MHz", "GHz"])}
SAMPLE_RATE: Units = {f"{name}s/sec": _MILLI**-n for n, name in enumerate("kMG", 1)} | FREQUENCY
LENGTH: Units = {"m": Fraction(1), "mm": _MILLI, "cm": 10 * _MILLI, "km": 1 / _MILLI}
_ARCSECOND = Fraction(pi) / 648000
ANGLE: Units = {
    "asec": _ARCSECOND,
    "masec": _ARCSECOND * _MILLI,
    "amin": _ARCSECOND * 60,
    "deg": _ARCSECOND * 3600,
    "rad": Fraction(1),
}
_OTHER_SPELLINGS = {
    **{prefix + "s": prefix + "sec" for prefix in ("", "m", "u", "n", "p")},
    **dict.fromkeys(["µs", "μs", "µsec", "μsec"], "usec"),
    "arcsec": "asec",
    "mas": "masec",
}

_NUMBER = re.compile(r"([+-]?(?:\d{1,30}(?:\.\d{0,30})?|\.\d{1,30})(?:[ed][+-]?0?\d\d?)?) ?(\D.*)?")
_EPOCH = re.compile(
    r"(\d{4})y(?:(\d{1,3})d)?(?:(\d\d?)h)?(?:(\d\d?)m)?(?:(\d\d?(?:\.\d{0,20})?)s)?"
)
_YEARS = range(1972, 2200)


def per(top: Units, bottom: Units, power: int = 1) -> Units:
    """Units such as m/yr, or usec/sec^2."""
    return {
        f"{above}/{below}{f'^{power}' * (power > 1)}": size / divisor**power
        for above, size in top.items()
        for below, divisor in bottom.items()
    }


def brief(text: str) -> str:
    """A file's own words, short enough for a message."""
    return text if len(text) <= 40 else text[:39] + "…"


@dataclass(frozen=True)
class Statement:
    """`key = field : field;`. The key is in lower case, and a reference's begins with `$`."""

    file: str
    line: int
    key: str
    fields: tuple[str, ...]

    def error(self, problem: str, remedy: str = "Mend the schedule.") -> QcorrError:
        """An error that points to this statement."""
        return QcorrError(f"{self.file}, line {self.line}: {problem}. {remedy}")

    def has(self, index: int) -> bool:
        return index < len(self.fields) and bool(self.fields[index])

    def text(self, index: int = 0) -> str:
        """A field without its quotes, or the `&` of a link."""
        if not self.has(index):
            raise self.error(f"{brief(self.key)} lacks its field {index + 1}")
        return self.fields[index].strip('"&').strip()

    def word(self, index: int = 0) -> str:
        """A field in lower case, to be compared."""
        return self.text(index).lower()

    def unreadable(self, index: int, wanted: str) -> QcorrError:
        return self.error(f"{self.key} has {brief(self.text(index))!r} where {wanted} belongs")

    def integer(self, index: int, allowed: range) -> int:
        word = self.word(index)
        if not re.fullmatch(r"\d{1,9}", word) or int(word) not in allowed:
            raise self.unreadable(index, f"a whole number from {allowed[0]} to {allowed[-1]}")
        return int(word)

    def quantity(
        self, index: int, units: Units, most: float, least: float | None = None
    ) -> Fraction:
        """In SI units, from `least` (by default −`most`) to `most`."""
        number, unit = self._split(index)
        sizes = {name.lower(): size for name, size in units.items()}
        size = sizes.get(unit) or sizes.get(
            "/".join(_OTHER_SPELLINGS.get(part, part) for part in unit.split("/"))
        )
        if number is None or size is None:
            example = ", ".join([name for name in units if name][:3])
            raise self.unreadable(index, f"a number with its unit ({example} …)")
        if not (-most if least is None else least) <= number * size <= most:
            raise self.error(
                f"{self.key} has {brief(self.text(index))!r}, which is out of range",
                "Check it and its unit.",
            )
        return number * size

    def quantities(self, units: Units, most: float) -> list[Fraction]:
        """Every field. A bare number has the unit of the one before."""
        found: list[Fraction] = []
        for index in range(len(self.fields)):
            found.append(self.quantity(index, units, most))
            if unit := self._split(index)[1]:
                one = Statement(self.file, self.line, self.key, (f"1 {unit}",))
                units = units | {"": one.quantity(0, units, float("inf"))}
        return found

    def _split(self, index: int) -> tuple[Fraction | None, str]:
        match = _NUMBER.fullmatch(self.word(index))
        if not match:
            return None, ""
        return Fraction(match[1].replace("d", "e")), (match[2] or "").replace(" ", "")

    def epoch(self, index: int = 0) -> Fraction:
        """On qcorr's clock, from 2023y078d21h00m00s, any shorter form of it, or an MJD."""
        word = self.word(index).replace(" ", "")
        if match := _EPOCH.fullmatch(word):
            year, day = int(match[1]), int(match[2] or 1)
            hours, minutes, seconds = (Fraction(part or 0) for part in match.groups()[2:])
            if year in _YEARS and hours <= 24 and minutes <= 60 and seconds < 61:
                number = clock.day_number(date(year, 1, 1)) + day - 1
                if day >= 1 and number <= clock.day_number(date(year, 12, 31)):
                    return int(clock.midnight(number)) + 3600 * hours + 60 * minutes + seconds
        elif re.fullmatch(r"[4-9]\d{4}(\.\d{0,20})?", word):
            number, part = divmod(Fraction(word) - clock.MJD_2000, 1)
            return int(clock.midnight(number)) + part * clock.DAY
        raise self.unreadable(index, "a time such as 2023y078d21h00m00s")


def write_epoch(time: int) -> str:
    """A whole second as VEX writes it."""
    text = clock.describe(time)
    day = date.fromisoformat(text[:10])
    return f"{day:%Yy%jd}{text[11:13]}h{text[14:16]}m{text[17:19]}s"
