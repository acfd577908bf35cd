"""The visible sheets of an .xlsx workbook, as rows of text."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jesloo._support.errors import InputError
from jesloo.study.files.layout import Line
from jesloo.study.files.numerals import AMBIGUOUS

# These stand for cells that are a mistake only if their column is needed.
UNCOMPUTED, UNSURE = "(a formula with no stored value)", "(a formula that may not be computed)"
ADVICE = "open the workbook in a spreadsheet program and save it"
UNREADABLE = {
    UNCOMPUTED: f"a formula with no stored value; {ADVICE}",
    UNSURE: (
        "a formula with no stored value but 0, which may never have been computed: the workbook"
        f" asks to be recalculated, and has no other result; {ADVICE}"
    ),
}
# Excel's "Strict Open XML" has other names for what openpyxl reads.
STRICT = {
    b"purl.oclc.org/ooxml/spreadsheetml/": b"schemas.openxmlformats.org/spreadsheetml/2006/",
    b"purl.oclc.org/ooxml/officeDocument/": b"schemas.openxmlformats.org/officeDocument/2006/",
}
HIDDEN_ROW = re.compile(rb'<(?:\w+:)?row (?=[^>]*hidden="(?:1|true)")[^>]*?\br="(\d+)"')
COMPUTED = re.compile(rb"(?:</f>|<f [^>]*/>)<v>(?!0<|<)")


class Workbook:
    """An opened file."""

    def __init__(self, path: Path, raw: bytes, most_bytes: int) -> None:
        import openpyxl  # Slow to import, and seldom needed.

        self._path = path
        try:
            with zipfile.ZipFile(io.BytesIO(raw)) as archive:
                if sum(entry.file_size for entry in archive.infolist()) > most_bytes:
                    raise ValueError(f"it unpacks to over the limit of {most_bytes // 10**6:,} MB")
                parts = {name: archive.read(name) for name in archive.namelist()}
            settings = b"".join(parts[name] for name in parts if name.endswith("workbook.xml"))
            if any(name in settings for name in STRICT):
                raw = _transitional(parts)
            with warnings.catch_warnings(action="ignore"):  # About styles and extensions.
                self._values, self._formulas = (
                    openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=values)
                    for values in (True, False)
                )
        except Exception as error:
            raise InputError(f"{path} is not an .xlsx workbook ({error}); save it as CSV") from None
        # A library that cannot calculate asks for this, and may store 0 for every formula.
        self._never_calculated = bool(re.search(rb'fullCalcOnLoad="(1|true)"', settings))
        self._never_calculated &= not any(map(COMPUTED.search, parts.values()))
        self._parts = parts
        self.hidden = [s.title for s in self._values.worksheets if s.sheet_state != "visible"]

    def sheets(self) -> Iterator[tuple[str, Iterator[Line]]]:
        """Each visible sheet's name and rows."""
        for sheet in self._values.worksheets:
            if sheet.title not in self.hidden:
                yield sheet.title, self._rows(sheet.title)

    def hidden_rows(self, title: str) -> set[int]:
        """The numbers of a sheet's rows that are hidden or filtered out."""
        part = self._parts.get(getattr(self._values[title], "_worksheet_path", ""), b"")
        return set(map(int, HIDDEN_ROW.findall(part)))

    def _rows(self, title: str) -> Iterator[Line]:
        try:
            values, formulas = self._values[title], self._formulas[title]
            values.reset_dimensions()  # Some programs state a size that is too small.
            formulas.reset_dimensions()
            for number, pair in enumerate(zip(values.rows, formulas.rows, strict=True), start=1):
                yield Line(number, list(map(self._text, *pair)))
        except Exception as error:
            raise InputError(
                f"{self._path}: the sheet {title!r} is damaged or cut short ({error}); save or copy"
                " the workbook again"
            ) from None

    def _text(self, cell: Any, as_written: Any) -> str:
        """An exponent keeps a number clear of any uncertainty about its decimal mark."""
        value = cell.value
        is_absent = value is None or (value == 0 and self._never_calculated)
        if is_absent and as_written.data_type == "f" and cell.data_type == "n":
            return UNCOMPUTED if value is None else UNSURE
        text = "" if value is None else str(value)
        return f"{text}e0" if isinstance(value, float) and AMBIGUOUS.fullmatch(text) else text


def _transitional(parts: dict[str, bytes]) -> bytes:
    """A strict workbook's parts, as an ordinary workbook."""
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name, content in parts.items():
            for strict, usual in STRICT.items():
                content = content.replace(strict, usual)
            archive.writestr(name, content.replace(b' conformance="strict"', b""))
    return file.getvalue()
