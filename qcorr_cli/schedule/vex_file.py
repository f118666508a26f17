"""A statement of a VEX file, and its fields as numbers, names and times.

A VEX file as people save it, to its blocks, definitions and statements.
"""

import codecs
import re
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date
from fractions import Fraction
from math import pi
from pathlib import Path
from typing import Any

from qcorr_cli import timescale
from qcorr_cli.errors import QcorrError

Units = dict[str, Fraction]
"""Each unit as VEX spells it, and its size in SI units. `""` allows a bare number."""

YEAR = Fraction(36525, 100) * timescale.DAY
_MILLI = Fraction(1, 1000)
TIME: Units = {
    "sec": Fraction(1),
    "msec": _MILLI,
    "usec": _MILLI**2,
    "nsec": _MILLI**3,
    "psec": _MILLI**4,
    "min": Fraction(60),
    "hr": Fraction(3600),
    "day": Fraction(timescale.DAY),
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
                number = timescale.day_number(date(year, 1, 1)) + day - 1
                if day >= 1 and number <= timescale.day_number(date(year, 12, 31)):
                    return int(timescale.midnight(number)) + 3600 * hours + 60 * minutes + seconds
        elif re.fullmatch(r"[4-9]\d{4}(\.\d{0,20})?", word):
            number, part = divmod(Fraction(word) - timescale.MJD_2000, 1)
            return int(timescale.midnight(number)) + part * timescale.DAY
        raise self.unreadable(index, "a time such as 2023y078d21h00m00s")


def write_epoch(time: int) -> str:
    """A whole second as VEX writes it."""
    text = timescale.iso_time(time)
    day = date.fromisoformat(text[:10])
    return f"{day:%Yy%jd}{text[11:13]}h{text[14:16]}m{text[17:19]}s"


MAX_BYTES = 16 << 20
MAX_SEPARATORS = 1_500_000
"""Between words. The parser keeps every word and separator, in about 250 bytes for both. A station
in a scan takes a dozen, so this allows some 100,000 of those."""
_MARKED_ENCODINGS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_TYPOGRAPHY = str.maketrans("−–‘’′“”″", "--'''\"\"\"")
_BLANKS = re.compile(r"[^\S\n]|[\x00-\x08\x0e-\x1f\x7f-\x9f\ufeff\u200b]")
_KEYWORDS = re.compile(
    r"(?<![^\s;])(?:(?:end)?(?:def|scan)|ref|(?:start|end)_literal)(?=[\s;($])", re.IGNORECASE
)
"""The parser knows these only in lower case."""


@dataclass(frozen=True)
class Definition:
    """A `def` or a `scan`, or several as one."""

    name: str
    heading: Statement
    """Where it begins."""
    statements: tuple[Statement, ...]

    def all(self, key: str) -> list[Statement]:
        return [statement for statement in self.statements if statement.key == key]

    def one(self, key: str) -> Statement | None:
        """A statement that may be left out, but may not contradict itself."""
        found = self.all(key)
        for other in found[1:]:
            if other.fields != found[0].fields:
                raise other.error(f"{key} contradicts that of line {found[0].line}", "Keep one.")
        return found[0] if found else None

    def need(self, key: str) -> Statement:
        found = self.one(key)
        if found is None:
            raise self.heading.error(f"{brief(self.name)} has no {key}")
        return found


class VexFile:
    """Names are found in any letter case, and a block may come in several parts."""

    def __init__(self, path: Path) -> None:
        self.file = str(path)
        tree = _parse(_read_text(path), self.file)
        self.is_version_2 = any(
            statement.key == "vex_rev" and statement.word().startswith("2")
            for statement in self._statements(tree)
        )
        self._blocks: dict[str, list[Definition]] = {}
        self._named: dict[tuple[str, str], list[Definition]] = {}
        shared: list[Statement] = []
        for block in tree.blocks:
            name = block.name.upper()
            shared += self._statements(block) if name == "GLOBAL" else []
            for node in block.defs:
                heading = Statement(self.file, node.line, "def", (node.name,))
                definition = Definition(heading.text(), heading, self._statements(node))
                self._blocks.setdefault(name, []).append(definition)
                self._named.setdefault((name, heading.word()), []).append(definition)
        self._global = Definition("$GLOBAL", Statement(self.file, 1, "def", ()), tuple(shared))
        for name in ("STATION", "SCHED"):
            if name not in self._blocks:
                raise QcorrError(
                    f"{self.file} defines nothing in ${name}. Give a whole VEX schedule."
                )

    def _statements(self, node: Any) -> tuple[Statement, ...]:
        return tuple(
            Statement(self.file, each.line, each.full_key.lower(), tuple(each.fields))
            for each in node.statements()
        )

    def block(self, name: str) -> list[Definition]:
        return self._blocks.get(name, [])

    def named(self, block: str, name: str) -> list[Definition]:
        """The definitions of this name; only those in its own letter case, if there are any."""
        found = self._named.get((block, name.lower()), [])
        return [each for each in found if each.name == name] or found

    def find(self, block: str, reference: Statement) -> Definition:
        """The definition that a statement's first field names."""
        found = self.named(block, reference.text())
        if not found:
            raise reference.error(f"${block} does not define {brief(reference.text())}")
        contents = [[(each.key, each.fields) for each in one.statements] for one in found]
        for other, content in zip(found, contents, strict=True):
            if content != contents[0]:
                raise other.heading.error(
                    f"{brief(other.name)} differs from that of line {found[0].heading.line}",
                    "Keep one.",
                )
        return found[0]

    def linked(
        self, block: str, station: Definition, mode: Definition | None = None, needed: bool = True
    ) -> Definition:
        """All that a block holds for a station, by the references of a mode, its own, or $GLOBAL's.

        Unless the block is `needed`, a reference to nothing is passed over.
        """
        key = f"${block.lower()}"
        for holder in filter(None, (mode, station, self._global)):
            found = {
                reference.word(): self.find(block, reference)
                for reference in holder.all(key)
                if _serves(reference.fields[1:], station.name)
                and (needed or self.named(block, reference.text()))
            }
            if found:
                first = next(iter(found.values()))
                statements = tuple(each for one in found.values() for each in one.statements)
                return Definition(first.name, first.heading, statements)
        holder = mode or station
        if needed:
            raise holder.heading.error(f"{brief(holder.name)} gives {station.name} no ${block}")
        return Definition(holder.name, holder.heading, ())


def _serves(qualifiers: Iterable[str], station: str) -> bool:
    """A reference is for the stations that it lists, or for all."""
    listed = {name.lower() for name in qualifiers if name}
    return not listed or station.lower() in listed


def _read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise QcorrError(f"cannot read {path}: {error.strerror}. Check --vex.") from None
    if len(data) > MAX_BYTES:
        raise QcorrError(
            f"{path} is larger than {MAX_BYTES >> 20} MiB, the limit for a schedule. Check --vex, "
            "or leave out the scans that you do not need."
        )
    text = re.sub(r"\r\r?\n|\r", "\n", _decode(data))
    text = _BLANKS.sub(" ", text.translate(_TYPOGRAPHY))
    unseen = [letter for letter in set(text) - {"\n"} if not letter.isprintable()]
    text = text.translate(dict.fromkeys(map(ord, unseen), "?"))  # so that messages show them
    if not re.search(r"vex_rev|\$sched", text, re.IGNORECASE):
        raise QcorrError(f"{path} is not a VEX file: it has no VEX_rev. Check --vex.")
    # The parser's time goes by the token, and each run of blanks or comment is one.
    text = re.sub(r"(?m)^ ?(?:\*.*)?", "", re.sub("  +", " ", text))
    text = re.sub(r" (?=[:;=])|(?<=[:;=]) ", "", text)
    if sum(map(text.count, ' \n:;=$&"')) > MAX_SEPARATORS:
        raise QcorrError(
            f"{path} has more than {MAX_SEPARATORS:,} words, the limit for a schedule. Leave out "
            "the scans that you do not need."
        )
    return _KEYWORDS.sub(lambda match: match[0].lower(), text)


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKED_ENCODINGS:
        if data.startswith(mark):
            return data.decode(encoding, "replace")
    for encoding in ("utf-16-le", "utf-16-be"):
        if "vex_rev" in (text := data.decode(encoding, "replace")).lower():
            return text
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:  # whichever code page it is, VEX itself is ASCII
        return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace")


def _parse(text: str, file: str) -> Any:
    import pyvexfile

    try:
        return pyvexfile.parse(text)
    except pyvexfile.VexSyntaxError as error:
        message = re.sub(r"\S{41,}", lambda match: brief(match[0]), error.message)
        raise QcorrError(f"{file}, line {error.line}: {message}. Mend the schedule.") from None
