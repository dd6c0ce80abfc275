"""The lines above a table: the search for its header, and what the title says on the way."""

import re
from typing import Final

from msgspec import Struct
from msgspec.structs import replace

from connectors.files.audit.suspects import SUSPECTS
from connectors.files.errors import MAX_COLUMNS, MAX_TITLE_LINES, FileError, quoted
from connectors.files.formats.dialects import PLAIN
from connectors.files.formats.header import Header, describe_lack, read_header
from connectors.files.formats.lines import DELIMITERS, SPACES, decode, split
from connectors.files.settings import TableSettings
from connectors.files.values.clocks import TIME_OF_DAY
from connectors.files.values.dates import find_dates
from connectors.files.values.numbers import is_numeric

_STARTED: Final = re.compile(
    r"\W*(acquisition started on|start of test|start ?time|(?:date|time)(?:acquired)?)\W*?(?:[:=]|label)"
    r"|\W*(start ?time)\t(?=\d)",
    re.IGNORECASE,
)
_ACTIVE_MASS: Final = re.compile(
    r"(?<!of )(?:active ma(?:terial|ss)|活性物质(?:质量)?)\W*?(?:\((?P<first>m?g)\))?\W*?"
    r"(?P<number>\d{1,9}(?:[.,]\d+)?)\s*(?P<unit>m?g\b)?",
    re.IGNORECASE,
)
_OTHER_KINDS: Final = {
    r"(EC|BT)-LAB (LOG|SETTING) FILE": "BioLogic's log or settings, with no rows; the data is in the mpr or mpt file",
    r"version https://git-lfs": "only Git LFS's pointer to a file; fetch the file itself",
    r"TAG\W+PWR800_CYCLICCHARGEDISCHARGE": "Gamry's summary of each step; the samples are in the steps' own files",
    r'\s*[\[{]\s*($|["{])': "JSON, not a table; export it as CSV",
    r"\s*<(\?xml|!DOCTYPE|html)": "XML or HTML, not a table; export it as CSV",
}
# ZKETECH lists each step with its capacity, or else gives its one mode.
_LISTED_LOAD: Final = re.compile(r"\W*\*\d+-\d+\W+([CD])-C\w+\W+(\d+(?:[.,]\d+)?)")
_SINGLE_LOAD: Final = re.compile(r"\W*Mode:([CD])-C[CVP]\s")
_SPECTRUM_COLUMNS: Final = {"frequency": "1", "z_real": "2", "z_imag": "3"}
_BEGINS_WITH_VALUE: Final = re.compile(rb"\W*\d+[-:./,;\t]\W*\d")
_MOST_DATES: Final = 20
_CODE_PAGES: Final = ("", "gb18030", "cp950")  # Western, Simplified Chinese, Traditional Chinese
_OUTER_ROLES: Final = ("cycle", "step", "state")


class Level(Struct, frozen=True):
    """Rows for cycles or steps that stand, less indented, between the rows of samples."""

    width: int
    columns: dict[str, int]


class Table(Struct):
    """How the rows under a header are laid out."""

    header: Header
    delimiter: str
    code_page: str
    depth: int = 0
    """The number of empty fields with which a row of samples begins, if there are outer levels."""
    levels: dict[int, Level] = {}
    width: int = 0
    """The number of fields in the first row; 0 until there is one."""
    text_roles: tuple[str, ...] = ()


def depth_of(fields: list[str]) -> int:
    return next((index for index, field in enumerate(fields) if field), len(fields))


def is_mostly_numbers(fields: list[str]) -> bool:
    given = [field for field in fields if field]
    return len(given) >= 2 and 2 * sum(map(is_numeric, given)) > len(given)


def _may_be_prose(header: Header) -> bool:
    has_units = any(header.columns[role].unit for role in header.measured_roles)
    return header.dialect is PLAIN and not has_units and len(header.without(SUSPECTS).columns) < header.width


class Title(Struct):
    """What has been seen outside the rows of a table."""

    line_count: int = 0
    recent: list[bytes] = []
    dates: list[str] = []
    start_date: str = ""
    start_time: str = ""
    test_name: str = ""
    nearest_miss: tuple[int, str] = (1, "")
    """How many roles the line most like a header had, and why it is not one."""

    start_line: str = ""
    active_mass_mg: float | None = None
    has_code_page: bool = False
    """Some line is not Unicode."""
    other_kind: str = ""
    """What the file is, if its first lines show that it is no table."""
    loads: list[int] = []
    """The direction of each load in a list of steps."""

    @property
    def started(self) -> str:
        return f"{self.start_date} {self.start_time}" if self.start_date and self.start_time else ""

    @property
    def unread_start(self) -> str:
        return f"{quoted(self.start_line)} is not understood" if self.start_line and not self.started else ""

    def _take_start(self, key: str, value: str) -> None:
        if not key.lower().startswith("time") and re.search(r"\d", value):
            dates = find_dates(value)
            if dates or re.search(r"\d", TIME_OF_DAY.sub("", value)):
                self.start_line, self.start_date = f"{key} {value.strip()}", "".join(dates[:1])
            value = value.replace(self.start_date, " ", 1) if dates else value
        if time_of_day := TIME_OF_DAY.search(value):
            self.start_time = time_of_day[0]

    def take(self, line: bytes) -> None:
        text = decode(line, "")[:1000]
        self.has_code_page |= "\ufffd" in line.decode(errors="replace")
        start = _STARTED.match(text)
        key = start[1] or start[2] if start else ""
        if (load := _LISTED_LOAD.match(text)) and load[2].strip("0.,") and len(self.loads) < MAX_TITLE_LINES:
            self.loads.append(1 if load[1] == "C" else -1)
        elif mode := _SINGLE_LOAD.match(text):
            self.loads = [1 if mode[1] == "C" else -1]
        if len(self.dates) < _MOST_DATES and not key.lower().startswith("time"):
            self.dates = [*self.dates, *find_dates(text)[:_MOST_DATES]]
        if start:
            self._take_start(key, text[start.end() :])
        if (mass := _ACTIVE_MASS.search(text)) and (unit := mass["unit"] or mass["first"]):
            mass_mg = float(mass["number"].replace(",", ".")) * (1000 if unit.lower() == "g" else 1)
            self.active_mass_mg = None if mass_mg in (0, 1000) else mass_mg  # these mean that none was entered
        if self.line_count < 2 and not self.other_kind:
            self.other_kind = next((it for sign, it in _OTHER_KINDS.items() if re.match(sign, text, re.IGNORECASE)), "")
        if self.recent and self.recent[-1].strip(b"\t,; \r\n") == b"TEST REPORT":  # Arbin's workbooks
            self.test_name = re.split(r"[\t,;]", text.strip("\t,; "))[0]
        self.line_count += 1
        self.recent = [*self.recent[-1:], line[:10_000]]

    def find_table(self, line: bytes, where: str, settings: TableSettings) -> Table | None:
        """The table of which this line is the header."""
        if _BEGINS_WITH_VALUE.match(line):
            return None
        for code_page in [settings.encoding] if settings.encoding or line.isascii() else _CODE_PAGES:
            text = decode(line, code_page)
            is_separated = False
            for delimiter in DELIMITERS:
                if delimiter == SPACES and is_separated:  # or the 'Voltage(V)' of 'End Voltage(V)' would be a label
                    continue
                labels = split(text, delimiter)
                is_separated |= len(list(filter(None, labels))) >= 4
                if len(labels) < 3 or is_mostly_numbers(labels[:100]):
                    continue
                if len(labels) > MAX_COLUMNS:
                    if delimiter == SPACES or text.startswith("{"):
                        continue
                    raise FileError(f"{where}: {len(labels)} columns, and the limit is {MAX_COLUMNS}; export fewer")
                header = read_header(labels, settings)
                if not header.lacks and not (delimiter == SPACES and _may_be_prose(header)):
                    # The date above someone's own table of samples may as well be that of the export.
                    if header.dialect is not PLAIN or header.impedance_roles:
                        header = replace(header, started=self.started, unread_start=self.unread_start)
                    table = Table(replace(header, load_directions=tuple(self.loads)), delimiter, code_page)
                    return self._with_levels(table, depth_of(labels), settings)
                if len(header.columns) > self.nearest_miss[0] and delimiter != SPACES:
                    self.nearest_miss = len(header.columns), f"{where}: {describe_lack(header, labels)}"
        return None

    def _with_levels(self, table: Table, depth: int, settings: TableSettings) -> Table:
        for line in self.recent:
            labels = split(decode(line, table.code_page), table.delimiter)
            found = read_header(labels, settings).columns
            columns: dict[str, int] = {role: found[role].index for role in _OUTER_ROLES if role in found}
            if columns and depth_of(labels) < depth:
                table.depth = depth
                table.levels[depth_of(labels)] = Level(len(labels) - depth_of(labels[::-1]), columns)
        return table

    def find_bare_table(self, line: bytes, settings: TableSettings) -> Table | None:
        """The table of which this line is the first row: a spectrum, unless the column map says otherwise."""
        above = decode(self.recent[-1], "") if self.recent else ""
        for delimiter in DELIMITERS:
            fields = split(decode(line, "").rstrip(delimiter), delimiter)
            if not is_mostly_numbers(fields):
                continue
            labels = [str(number + 1) for number in range(len(fields))]
            numbered = {role: it for role, it in settings.for_labels(labels).columns.items() if it.isdigit()}
            names_above = list(filter(None, split(above, delimiter))) if delimiter != SPACES else []
            unknown_header = len(names_above) >= 3 or self.nearest_miss[1]
            is_spectrum = len(fields) == 3 and all(map(is_numeric, fields)) and not unknown_header
            if numbered or (is_spectrum and (self.line_count < 10 or above.startswith(("#", "%", "!")))):
                header = read_header(labels, TableSettings(columns=numbered or _SPECTRUM_COLUMNS))
                if not header.lacks:
                    return Table(replace(header, labelled=bool(numbered)), delimiter, "")
        return None
