"""Parse a VEX file, however it was saved, into blocks, definitions and statements.

A `VexFile` has blocks such as $STATION. A block has `Definition`s, and a definition has
`Statement`s, whose fields can be read as names, numbers and times. Every statement knows its line,
so that an error can point to it. The syntax itself is left to pyvexfile.
"""

import codecs
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import date
from fractions import Fraction
from math import pi
from pathlib import Path
from typing import Any, TypeVar
from weakref import WeakValueDictionary

from qcorr_cli import timescale
from qcorr_cli.errors import QcorrError

_Value = TypeVar("_Value")
Units = dict[str, Fraction]
"""A table of units as VEX spells them, with their sizes in SI units. `""` allows a bare number."""

YEAR = Fraction(36525, 100) * timescale.SECONDS_PER_DAY
"""The Julian year, in seconds."""
_MILLI = Fraction(1, 1000)
TIME: Units = {
    "sec": Fraction(1),
    "msec": _MILLI,
    "usec": _MILLI**2,
    "nsec": _MILLI**3,
    "psec": _MILLI**4,
    "min": Fraction(60),
    "hr": Fraction(3600),
    "day": Fraction(timescale.SECONDS_PER_DAY),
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
"""The VEX name of each unit that people also spell in another way."""

_NUMBER = re.compile(r"([+-]?(?:\d{1,30}(?:\.\d{0,30})?|\.\d{1,30})(?:[ed][+-]?0?\d\d?)?) ?(\D.*)?")
_EPOCH = re.compile(
    r"(\d{4})y(?:(\d{1,3})d)?(?:(\d\d?)h)?(?:(\d\d?)m)?(?:(\d\d?(?:\.\d{0,20})?)s)?"
)
_YEARS = range(1972, 2200)
MAX_BYTES = 16 << 20
"""The size of the largest file that is read."""
MAX_SEPARATORS = 1_500_000
"""The most separators between words that a file may have. It bounds the parser's memory.

The parser keeps every word and separator, in about 250 bytes for both. A station in a scan takes a
dozen, so this allows some 100,000 of those.
"""
_COMPARED_ON_USE = ("IF", "BBC", "DAS", "SITE", "ANTENNA", "EXPER")
"""The blocks in which two definitions of one name need agree only in the statements that are read.
"""
_MARKED_ENCODINGS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_TYPOGRAPHY = str.maketrans("−–‘’′“”″", "--'''\"\"\"")
"""A translation of word processors' dashes and quotes into ASCII."""
_BLANKS = re.compile(r"[^\S\n]|[\x00-\x08\x0e-\x1f\x7f-\x9f\ufeff\u200b]")
_KEYWORDS = re.compile(
    r"(?<![^\s;])(?:(?:end)?(?:def|scan)|ref|(?:start|end)_literal)(?=[\s;($])", re.IGNORECASE
)
"""The keywords that the parser knows only in lower case."""


def per(top: Units, bottom: Units, power: int = 1) -> Units:
    """Return every quotient of two tables' units, such as m/yr or usec/sec^2."""
    return {
        f"{above}/{below}{f'^{power}' * (power > 1)}": size / divisor**power
        for above, size in top.items()
        for below, divisor in bottom.items()
    }


def abbreviated(text: str) -> str:
    """Return words from a file, cut short enough for a message."""
    return text if len(text) <= 40 else text[:39] + "…"


@dataclass(frozen=True)
class Statement:
    """One `key = field : field;`. The key is in lower case, and a reference's begins with `$`."""

    file: str
    line: int
    key: str
    fields: tuple[str, ...]

    def error(self, problem: str, remedy: str = "Mend the schedule.") -> QcorrError:
        """Return an error that points to this statement's line."""
        return QcorrError(f"{self.file}, line {self.line}: {problem}. {remedy}")

    def has(self, index: int) -> bool:
        """Return True if a field is there and is not empty."""
        return index < len(self.fields) and bool(self.fields[index])

    def text(self, index: int = 0) -> str:
        """Return a field without its quotes, or the `&` of a link. Refuse one that is missing."""
        if not self.has(index):
            raise self.error(f"{abbreviated(self.key)} lacks its field {index + 1}")
        return self.fields[index].strip('"&').strip()

    def word(self, index: int = 0) -> str:
        """Return a field's text in lower case, for comparing."""
        return self.text(index).lower()

    def unreadable(self, index: int, wanted: str) -> QcorrError:
        """Return the error for a field that is not the `wanted` kind of value."""
        return self.error(
            f"{self.key} has {abbreviated(self.text(index))!r} where {wanted} belongs"
        )

    def integer(self, index: int, allowed: range) -> int:
        """Read a field as a whole number within `allowed`."""
        word = self.word(index)
        if not re.fullmatch(r"\d{1,9}", word) or int(word) not in allowed:
            raise self.unreadable(index, f"a whole number from {allowed[0]} to {allowed[-1]}")
        return int(word)

    def quantity(
        self, index: int, units: Units, maximum: float, minimum: float | None = None
    ) -> Fraction:
        """Read a number with its unit, and return it in SI units.

        It must lie between `minimum`, which is by default −`maximum`, and `maximum`.
        """
        number, unit = self._split(index)
        sizes = {name.lower(): size for name, size in units.items()}
        size = sizes.get(unit) or sizes.get(
            "/".join(_OTHER_SPELLINGS.get(part, part) for part in unit.split("/"))
        )
        if number is None or size is None:
            example = ", ".join([name for name in units if name][:3])
            raise self.unreadable(index, f"a number with its unit ({example} …)")
        if not (-maximum if minimum is None else minimum) <= number * size <= maximum:
            raise self.error(
                f"{self.key} has {abbreviated(self.text(index))!r}, which is out of range",
                "Check it and its unit.",
            )
        return number * size

    def quantities(self, units: Units, maximum: float) -> list[Fraction]:
        """Read every field as a quantity. A bare number has the unit of the field before it."""
        values: list[Fraction] = []
        for index in range(len(self.fields)):
            values.append(self.quantity(index, units, maximum))
            if unit := self._split(index)[1]:
                unit_value = Statement(self.file, self.line, self.key, (f"1 {unit}",))
                units = units | {"": unit_value.quantity(0, units, float("inf"))}
        return values

    def _split(self, index: int) -> tuple[Fraction | None, str]:
        """Return a field's number, or None if it has none, and its unit."""
        match = _NUMBER.fullmatch(self.word(index))
        if not match:
            return None, ""
        return Fraction(match[1].replace("d", "e")), (match[2] or "").replace(" ", "")

    def epoch(self, index: int = 0) -> Fraction:
        """Read 2023y078d21h00m00s, a shorter form of it or an MJD, onto qcorr's time scale."""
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
            return int(timescale.midnight(number)) + part * timescale.SECONDS_PER_DAY
        raise self.unreadable(index, "a time such as 2023y078d21h00m00s")


def write_epoch(time: int) -> str:
    """Return a whole second of qcorr's time scale as VEX writes it."""
    text = timescale.iso_time(time)
    day = date.fromisoformat(text[:10])
    return f"{day:%Yy%jd}{text[11:13]}h{text[14:16]}m{text[17:19]}s"


@dataclass(frozen=True)
class Definition:
    """The statements of one `def` or `scan`, or of several that were joined."""

    name: str
    heading: Statement
    """A statement that stands for the definition's first line, for errors to point to."""
    statements: tuple[Statement, ...]

    def all(self, key: str) -> list[Statement]:
        """Return every statement with this key."""
        return [statement for statement in self.statements if statement.key == key]

    def value(self, key: str, read: Callable[[Statement], _Value]) -> _Value | None:
        """Return what `read` makes of the statement with this key, or None if there is none.

        Refuse repeats from which it reads something else.
        """
        matches = self.all(key)
        values = [read(statement) for statement in matches]
        for other, value in zip(matches, values, strict=True):
            if value != values[0]:
                raise other.error(f"{key} contradicts that of line {matches[0].line}", "Keep one.")
        return values[0] if values else None

    def one(self, key: str) -> Statement | None:
        """Return the statement with this key, if any. Refuse repeats that contradict it."""
        self.value(key, lambda statement: statement.fields)
        return next(iter(self.all(key)), None)

    def need(self, key: str) -> Statement:
        """Return the statement with this key, and refuse a definition that lacks it."""
        statement = self.one(key)
        if statement is None:
            raise self.heading.error(f"{abbreviated(self.name)} has no {key}")
        return statement


class VexFile:
    """A parsed schedule. Names are found in any letter case, and a block may come in parts."""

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
        """Return the statements directly within a node of the parser's tree."""
        return tuple(
            Statement(self.file, parsed.line, parsed.full_key.lower(), tuple(parsed.fields))
            for parsed in node.statements()
        )

    def experiment(self, key: str) -> list[Statement]:
        """Return the statements with this key in the $EXPER that $GLOBAL names, or else in any."""
        linked = self.linked("EXPER", self._global, needed=False)
        definitions = [linked] if linked.statements else self.block("EXPER")
        return [statement for definition in definitions for statement in definition.all(key)]

    def block(self, name: str) -> list[Definition]:
        """Return the definitions of a block, which is named in capitals and without its `$`."""
        return self._blocks.get(name, [])

    def named(self, block: str, name: str) -> list[Definition]:
        """Return a block's definitions of this name, preferring those in the same letter case."""
        matches = self._named.get((block, name.lower()), [])
        return [definition for definition in matches if definition.name == name] or matches

    def find(self, block: str, reference: Statement) -> Definition:
        """Return the definition that a statement's first field names."""
        matches = self.named(block, reference.text())
        if not matches:
            raise reference.error(f"${block} does not define {abbreviated(reference.text())}")
        contents = [
            [(statement.key, statement.fields) for statement in match.statements]
            for match in matches
        ]
        for other, content in zip(matches, contents, strict=True):
            if content != contents[0]:
                raise other.heading.error(
                    f"{abbreviated(other.name)} differs from that of line "
                    f"{matches[0].heading.line}",
                    "Keep one.",
                )
        return matches[0]

    def _joined(self, block: str, reference: Statement) -> Definition:
        """Return the definition that a reference names, with any namesakes that may differ."""
        matches = self.named(block, reference.text())
        if block not in _COMPARED_ON_USE or not matches:
            return self.find(block, reference)
        statements = tuple(statement for match in matches for statement in match.statements)
        return Definition(matches[0].name, matches[0].heading, statements)

    def linked(
        self, block: str, station: Definition, mode: Definition | None = None, needed: bool = True
    ) -> Definition:
        """Return all that a block holds for a station, joined into one definition.

        The references followed are the mode's, else the station's own, else those of $GLOBAL.
        Unless the block is `needed`, a reference to nothing is passed over, and the result may be
        empty.
        """
        key = f"${block.lower()}"
        for holder in filter(None, (mode, station, self._global)):
            definitions = {
                reference.word(): self._joined(block, reference)
                for reference in holder.all(key)
                if _serves(reference.fields[1:], station.name)
                and (needed or self.named(block, reference.text()))
            }
            if definitions:
                first = next(iter(definitions.values()))
                statements = tuple(
                    statement
                    for definition in definitions.values()
                    for statement in definition.statements
                )
                return Definition(first.name, first.heading, statements)
        holder = mode or station
        if needed:
            raise holder.heading.error(
                f"{abbreviated(holder.name)} gives {station.name} no ${block}"
            )
        return Definition(holder.name, holder.heading, ())


def read_vex(path: Path) -> VexFile:
    """Return a parsed schedule. It is not parsed again while a job holds it and it is unchanged."""
    try:
        status = path.stat()
    except OSError:
        return VexFile(path)
    key = str(path), status.st_ino, status.st_size, status.st_mtime_ns
    vex = _IN_USE.get(key) or VexFile(path)
    _IN_USE[key] = vex
    return vex


_IN_USE: WeakValueDictionary[tuple[str, int, int, int], VexFile] = WeakValueDictionary()


def _serves(qualifiers: Iterable[str], station: str) -> bool:
    """Return True if a reference applies to a station: it lists either that station or none."""
    names = {name.lower() for name in qualifiers if name}
    return not names or station.lower() in names


def _read_text(path: Path) -> str:
    """Return a file's text, cleaned for the parser and with its line numbers kept."""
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
    """Decode a file that was saved as UTF-8, UTF-16, UTF-32 or in an 8-bit code page."""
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
    """Return pyvexfile's tree for a text. A syntax error is reported with its line."""
    import pyvexfile

    try:
        return pyvexfile.parse(text)
    except pyvexfile.VexSyntaxError as error:
        message = re.sub(r"\S{41,}", lambda match: abbreviated(match[0]), error.message)
        raise QcorrError(f"{file}, line {error.line}: {message}. Mend the schedule.") from None
