"""From a path to rows of text cells, whatever the compression and the kind of file."""

import contextlib
import datetime
import gzip
import importlib
import io
import sys
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from volstream.files import text
from volstream.files.options import MOST_BYTES, MOST_BYTES_AT_ONCE, MOST_ROWS, FileError, Options, Rows

_HEAD_BYTES = 2**20


class _Counted(io.RawIOBase):
    """Gives back the bytes that were read ahead, and stops at the size limit."""

    def __init__(self, head: bytes, rest: IO[bytes]) -> None:
        self._head, self._rest, self._total = io.BytesIO(head), rest, 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._head.read(len(buffer)) or self._rest.read(len(buffer))
        self._total += len(data)
        _check_size(self._total)
        buffer[: len(data)] = data
        return len(data)


def _check_size(size: int) -> None:
    if size > MOST_BYTES:
        raise FileError(f"it holds more than {MOST_BYTES // 2**30} GiB; split it")


def _check_lines(head: bytes, file: IO[bytes]) -> None:
    """Counting is far quicker than parsing up to the limit."""
    lines = head.count(b"\n")
    while block := file.read(_HEAD_BYTES):
        lines += block.count(b"\n")
        if lines > MOST_ROWS + 1:
            raise FileError(f"it has more than {MOST_ROWS:,} rows; split it")
    file.seek(len(head))


def _optional(module: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise FileError(f"reading it needs {module.split('.')[0]}: install volstream[files]") from None


def _choose(names: list[str], wanted: str | None, kind: str) -> str:
    if wanted in names or (wanted is None and len(names) == 1):
        return wanted or names[0]
    if not names:
        raise FileError(f"it has no {kind} with data")
    raise FileError(f"choose a {kind} with --sheet: {', '.join(map(repr, names[:20]))}")


def _cell(value: Any) -> str:
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    return "" if value is None else str(value)


def _workbook(file: IO[bytes], options: Options, notes: list[str]) -> Rows:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        book = _optional("openpyxl").load_workbook(file, read_only=True, data_only=True)
        sheets = {}
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs write wrong ones
            cells = (cell for row in sheet.iter_rows(max_row=200, values_only=True) for cell in row)
            if sum(any(map(str.isdigit, _cell(cell))) for cell in cells) > 2 or sheet.title == options.sheet:
                sheets[sheet.title] = sheet
        visible = [
            title
            for title, sheet in sheets.items()
            if sheet.sheet_state == "visible" or title == options.sheet
        ]
        title = _choose(visible, options.sheet, "sheet")
        notes.append(f"xlsx, sheet {title!r}")
        for number, row in enumerate(sheets[title].iter_rows(values_only=True), start=1):
            yield number, [_cell(value) for value in row]


def _old_cell(xlrd: Any, cell: Any, date_mode: int) -> str:
    if cell.ctype == xlrd.XL_CELL_DATE:
        moment = xlrd.xldate_as_datetime(cell.value, date_mode)
        return _cell(moment.time() if cell.value < 1 else moment)
    if cell.ctype == xlrd.XL_CELL_ERROR:
        return str(xlrd.error_text_from_code[cell.value])
    if cell.ctype == xlrd.XL_CELL_BOOLEAN:
        return str(bool(cell.value))
    is_whole = cell.ctype == xlrd.XL_CELL_NUMBER and cell.value.is_integer()
    return _cell(int(cell.value) if is_whole else cell.value)


def _old_workbook(file: IO[bytes], options: Options, notes: list[str]) -> Rows:
    xlrd, content = _optional("xlrd"), file.read(MOST_BYTES_AT_ONCE + 1)
    if len(content) > MOST_BYTES_AT_ONCE:
        raise FileError(f"an xls file may have {MOST_BYTES_AT_ONCE // 2**20} MiB; save it as xlsx or CSV")
    book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO())

    def has_data(sheet: Any) -> bool:
        cells = (cell for row in range(min(sheet.nrows, 200)) for cell in sheet.row_values(row))
        return not sheet.visibility and sum(any(map(str.isdigit, str(cell))) for cell in cells) > 2

    titles = [sheet.name for sheet in book.sheets() if has_data(sheet) or sheet.name == options.sheet]
    title = _choose(titles, options.sheet, "sheet")
    notes.append(f"xls, sheet {title!r}")
    for number, row in enumerate(book.sheet_by_name(title).get_rows(), start=1):
        yield number, [_old_cell(xlrd, cell, book.datemode) for cell in row]


def _parquet(file: IO[bytes], notes: list[str]) -> Rows:
    table = _optional("pyarrow.parquet").ParquetFile(file)
    if table.metadata.num_rows > MOST_ROWS:
        raise FileError(f"it has more than {MOST_ROWS:,} rows; split it")
    notes.append("Parquet")
    yield 0, ["" if name.startswith("__index_level") else name for name in table.schema_arrow.names]
    number = 1
    for batch in table.iter_batches(batch_size=max(500_000 // max(table.metadata.num_columns, 1), 1)):
        columns = [column.cast("string").fill_null("").to_pylist() for column in batch.columns]
        yield from enumerate(map(list, zip(*columns, strict=True)), start=number)
        number += batch.num_rows


def _binary(rows: Rows, kind: str, advice: str = "") -> Rows:
    """These libraries raise many kinds of error on a damaged file."""
    try:
        yield from rows
    except FileError:
        raise
    except Exception as error:
        raise FileError(f"it is not a readable {kind} file: {error}{advice}") from None


def _seekable(file: IO[bytes], head: bytes, on_disk: bool) -> IO[bytes]:
    if on_disk:
        file.seek(0)
        return file
    whole = head + file.read(MOST_BYTES_AT_ONCE)
    if len(whole) > MOST_BYTES_AT_ONCE:
        raise FileError(
            f"past {MOST_BYTES_AT_ONCE // 2**20} MiB, this kind of file must be a plain file on disk"
        )
    return io.BytesIO(whole)


def _rows(file: IO[bytes], options: Options, notes: list[str], *, on_disk: bool = False) -> Rows:
    if len(notes) > 2:
        raise FileError("it is compressed more than twice")
    head = file.read(_HEAD_BYTES)
    if head.startswith(b"\x1f\x8b"):
        notes.append("gzip")
        unpacked: Any = gzip.GzipFile(fileobj=io.BufferedReader(_Counted(head, file)))
        yield from _rows(unpacked, options, notes)
    elif head.startswith(b"PAR1"):
        yield from _binary(_parquet(_seekable(file, head, on_disk), notes), "Parquet")
    elif head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        file = _seekable(file, head, on_disk)
        archive = zipfile.ZipFile(file)
        _check_size(sum(member.file_size for member in archive.infolist()))
        if "[Content_Types].xml" in archive.namelist():
            yield from _binary(_workbook(file, options, notes), "xlsx")
            return
        names = [n for n in archive.namelist() if not n.endswith("/") and not Path(n).name.startswith(".")]
        member = _choose(names, options.sheet if len(names) > 1 else None, "file")
        notes.append(f"zip member {member!r}")
        try:
            unpacked = archive.open(member)
        except RuntimeError as error:  # a password, or an unknown method
            raise FileError(str(error)) from None
        yield from _rows(unpacked, options, notes)
    elif head.startswith(b"\xd0\xcf\x11\xe0"):
        workbook = _old_workbook(_seekable(file, head, on_disk), options, notes)
        yield from _binary(workbook, "xls", "; if it is encrypted, save it as xlsx or CSV with no password")
    else:
        if on_disk:
            _check_lines(head, file)
        yield from text.rows(head, io.BufferedReader(_Counted(head, file)), options, notes)


@contextlib.contextmanager
def open_rows(path: str, options: Options, notes: list[str]) -> Iterator[Rows]:
    """Open a file of any kind as numbered rows. `-` is standard input; `notes` receives how it is read."""
    with contextlib.ExitStack() as stack:
        try:
            file = sys.stdin.buffer if path == "-" else stack.enter_context(open(path, "rb"))
            on_disk = path != "-" and Path(path).is_file()
            if on_disk:
                _check_size(Path(path).stat().st_size)
            yield stack.enter_context(contextlib.closing(_rows(file, options, notes, on_disk=on_disk)))
        except (gzip.BadGzipFile, zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError) as error:
            raise FileError(f"it is damaged or cut short: {error}") from None
        except UnicodeError as error:
            raise FileError(f"it is damaged, or not in the stated --encoding: {error}") from None
        except OSError as error:
            raise FileError(error.strerror or str(error)) from None
