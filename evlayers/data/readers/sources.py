"""From paths and data frames to tables. A file's format is told by its content, not its name."""

import bz2
import datetime as dt
import gzip
import io
import json
import lzma
import os
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import IO, Any, TypeAlias

import pandas as pd
import pyarrow as pa

from evlayers.data.readers.delimited import read_delimited, to_utf8
from evlayers.data.readers.options import Options, hint
from evlayers.data.readers.table import (
    HEAD_ROWS,
    MAX_ROWS,
    Table,
    check_size,
    find_header,
    from_rows,
    make_table,
)
from evlayers.data.readers.vocabulary import concepts, key
from evlayers.errors import InputError

MAX_BYTES = 2**31

OneSource: TypeAlias = str | os.PathLike[str] | pd.DataFrame | pd.Series
Source: TypeAlias = OneSource | Sequence[OneSource]

_UNPACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ": lzma.open}
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, pa.ArrowException)


def load_tables(source: Source, options: Options) -> list[Table]:
    """One table for each file, archive member, sheet or data frame, with at least one row."""
    tables: list[Table] = []
    for part in source if isinstance(source, list | tuple) else [source]:
        if isinstance(part, pd.DataFrame | pd.Series):
            tables.append(_from_frame("data frame", part))
        elif isinstance(part, str | os.PathLike):
            tables.extend(_from_path(part, options))
        else:
            raise InputError(f"source must be paths or data frames, not {type(part).__name__}")
        check_size(tables[-1].name, sum(len(table.cells) for table in tables))
    if not tables:
        raise InputError("source is an empty list: give at least one file")
    for table in tables:
        if table.cells.empty:
            raise table.nothing_usable()
    return tables


def _from_path(path: str | os.PathLike[str], options: Options) -> list[Table]:
    name = os.fspath(path)
    try:
        file = Path(path).expanduser()
        _check_bytes(name, file.stat().st_size)
        with file.open("rb") as stream:
            data = _read_all(name, stream)
    except IsADirectoryError:
        raise InputError(f"{name}: this is a folder. Name the files in it") from None
    except OSError as error:
        raise InputError(f"{name}: cannot be opened: {error.strerror}. Check the path") from None
    try:
        return list(_from_bytes(name, data, options))
    except _DAMAGE as error:
        raise _damaged(name, error) from None


def _damaged(name: str, error: Exception) -> InputError:
    return InputError(f"{name}: the file is damaged or cut short ({error}). Export it again")


def _check_bytes(name: str, size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"{name}: larger than the limit of {MAX_BYTES >> 30} GB, unpacked. "
            "Keep only the site, zone or years that you need"
        )


def _read_all(name: str, stream: IO[bytes]) -> bytes:
    buffer = io.BytesIO()
    while chunk := stream.read(1 << 24):
        _check_bytes(name, buffer.tell() + len(chunk))
        buffer.write(chunk)
    return buffer.getvalue()


def _from_bytes(name: str, data: bytes, options: Options, packed: bool = False) -> Iterator[Table]:
    for magic, unpack in _UNPACKERS.items():
        if data.startswith(magic):
            data = _read_all(name, unpack(io.BytesIO(data)))
    if data.startswith(b"PK\x03\x04"):
        yield from _from_archive(name, data, options, packed)
    elif data.startswith(b"PAR1"):
        import pyarrow.parquet

        file = pyarrow.parquet.ParquetFile(pa.BufferReader(data))
        check_size(name, file.metadata.num_rows, file.metadata.num_columns)
        yield _from_frame(name, file.read().to_pandas())
    elif data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name}: an old or password-protected workbook. Save it as xlsx or CSV")
    else:
        data, notes = to_utf8(name, data, options)
        if not data or data.isspace():
            raise InputError(f"{name}: the file is empty. Export it again")
        if re.match(rb"\s*<[?!\w]", data):
            raise InputError(f"{name}: this is XML or a web page. Download the table as CSV")
        if lead := re.match(rb"\s*(?:(?:```|//).*\n\s*)*(?=\{|\[\s*[{\[\]])", data):
            blanked = re.sub(rb".", b" ", lead[0]) + data[lead.end() :]
            table = _from_json(name, blanked.rstrip().removesuffix(b"```"))
        else:
            table = read_delimited(name, data, options)
        table.notes += notes
        yield table


def _from_archive(name: str, data: bytes, options: Options, packed: bool) -> Iterator[Table]:
    archive = zipfile.ZipFile(io.BytesIO(data))
    _check_bytes(name, sum(member.file_size for member in archive.infolist()))
    if "xl/workbook.xml" in archive.namelist():
        yield from _from_workbook(name, data, options)
        return
    members = [
        member
        for member in archive.infolist()
        if re.fullmatch(r"(?!__MACOSX).*\.(csv|tsv|json|xlsx|parquet)", member.filename, re.I)
        and not member.flag_bits & 1  # encrypted
    ]
    if packed or not members:
        raise InputError(f"{name}: found no table in this archive. Save the table as CSV or xlsx")
    for member in sorted(members, key=lambda member: member.filename):
        yield from _from_bytes(f"{name}/{member.filename}", archive.read(member), options, True)


def _from_frame(name: str, given: pd.DataFrame | pd.Series) -> Table:
    """Rows are numbered from 1. An index of times, or one with a name, counts as a column."""
    frame, title = pd.DataFrame(given), str(given.attrs.get("unit", ""))
    if isinstance(frame.index, pd.DatetimeIndex) and frame.index.name is None:
        frame = frame.rename_axis("time")
    named = any(level is not None and level not in frame.columns for level in frame.index.names)
    frame = frame.reset_index(drop=not named, allow_duplicates=True)
    names = [" ".join(map(str, c)) if isinstance(c, tuple) else c for c in frame.columns]
    return make_table(name, frame.set_axis(pd.RangeIndex(1, len(frame) + 1)), names, title)


def _from_workbook(name: str, data: bytes, options: Options) -> list[Table]:
    """The chosen sheet, or else every sheet that has the header of the one table in the book."""
    sheets = _sheets(name, data)
    chosen = [title for title in sheets if key(title) == key(options.sheet or title)]
    tables = {}
    for title in chosen:
        rows = sheets[title]
        header = find_header([[_as_text(cell) for cell in row] for row in rows[:HEAD_ROWS]])
        if header and len(rows) > header.height:
            numbers = range(header.height + 1, len(rows) + 1)
            cells = from_rows(rows[header.height :], numbers)
            cells = cells.reindex(columns=range(len(header.names))).apply(_sheet_column)
            label = f"{name}, sheet {title}" if len(sheets) > 1 else name
            tables[title] = make_table(label, cells, header.names, header.title)
    timed = {
        title: table
        for title, table in tables.items()
        if any(concepts(c) & {"start", "date", "time", "hour"} for c in table.cells)
    }
    tables = timed or tables
    if len({tuple(table.cells) for table in tables.values()}) != 1:
        fault = "several sheets hold tables" if tables else "found no table"
        where = f" on a sheet named {options.sheet!r}" if options.sheet else ""
        advice = f"Choose among {', '.join(sheets)} with {hint('sheet')}"
        if len(sheets) == 1 and chosen:
            advice = "It needs a row of column names, and rows of data below"
        raise InputError(f"{name}: {fault}{where}. {advice}")
    return list(tables.values())


def _sheets(name: str, data: bytes) -> dict[str, list[tuple[Any, ...]]]:
    import openpyxl

    try:
        with warnings.catch_warnings(action="ignore"):  # about styles, which are not read
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # some programs record a wrong size
            return {s.title: list(islice(s.values, MAX_ROWS)) for s in book.worksheets}
    except (KeyError, ValueError, TypeError, SyntaxError) as error:
        raise _damaged(name, error) from None


def _as_text(cell: Any) -> str:
    if isinstance(cell, dt.timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    return "" if cell is None or cell != cell else str(cell).strip()


def _sheet_column(cells: pd.Series) -> pd.Series:
    typed = cells.infer_objects()
    return typed if typed.dtype.kind in "iufM" else cells.map(_as_text)


def _from_json(name: str, data: bytes) -> Table:
    """Records, one a line or in the document's longest list; or else lists of equal length."""
    try:
        try:
            document = json.loads(data)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
            document = json.loads(b"[" + re.sub(rb"\}\s*\n\s*\{", b"},\n{", data) + b"]")
        records = _longest_records(document)
    except (ValueError, RecursionError) as error:
        raise _damaged(name, error) from None
    check_size(name, len(records))
    fields = document if isinstance(document, dict) else {}
    lists = {field: value for field, value in fields.items() if isinstance(value, list)}
    if records:
        frame = pd.DataFrame([_flatten(record) for record in records], dtype=object)
    elif len(lists) > 1 and len({len(value) for value in lists.values()}) == 1:
        frame = pd.DataFrame(lists)
    else:
        raise InputError(f"{name}: found no list of records in this JSON")
    frame.attrs["unit"] = " ".join(value for value in fields.values() if isinstance(value, str))
    return _from_frame(name, frame)


def _longest_records(node: Any) -> list[dict[str, Any]]:
    if isinstance(node, dict):
        return max(map(_longest_records, node.values()), key=len, default=[])
    return [item for item in node if isinstance(item, dict)] if isinstance(node, list) else []


def _flatten(record: dict[str, Any]) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for field, value in record.items():
        if isinstance(value, dict):
            flat |= {f"{field} {inner}": item for inner, item in value.items()}
        elif not isinstance(value, list):
            flat[field] = value
        elif entries := _longest_records(value):
            # A driver's later entries were not known when the vehicle arrived.
            flat = _first_entry(entries) | flat
    return flat


def _first_entry(entries: list[dict[str, Any]]) -> dict[str, Any]:
    from email.utils import parsedate_to_datetime

    for parse in (parsedate_to_datetime, dt.datetime.fromisoformat):
        try:
            return min(entries, key=lambda entry: parse(entry["modifiedAt"]))
        except (KeyError, ValueError, TypeError, AttributeError):
            continue
    return entries[0]
