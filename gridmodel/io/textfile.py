"""Reading a user's file as text, however it was saved, and writing new files beside theirs."""

import codecs
import os
import re
import stat
from collections.abc import Mapping
from pathlib import Path

from gridmodel.errors import InputError, quoted, suggestion

MEGABYTE = 1_000_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it begins with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_BINARY = {
    b"PK\x03\x04": "a workbook or a zip archive; save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "an .xls workbook, or one with a password; save the sheet as CSV",
    b"\x1f\x8b": "compressed; unpack it first",
    b"%PDF": "a PDF, not a text file",
    b"MATLAB ": "a binary MAT-file; write it as a .m file with savecase",
    b"\x80\x04": "a Python pickle; save it as JSON or CSV",
    b"\x80\x02": "a Python pickle; save it as JSON or CSV",
}
_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}


def read_text(path: Path, max_megabytes: int) -> str:
    """A Unicode file's text, with plain line ends. Any other code page is refused, not guessed."""
    return decode(read_bytes(path, max_megabytes), path)


def read_bytes(path: Path, max_megabytes: int) -> bytes:
    try:
        status = path.stat()
        if stat.S_ISDIR(status.st_mode):
            inside = path / "site.toml"
            fix = f"; did you mean {inside}?" if inside.is_file() else "; name a file in it"
            raise InputError(f"{path}: is a folder, not a file{fix}")
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"{path}: is not an ordinary file")
        if status.st_size > max_megabytes * MEGABYTE:
            raise InputError(
                f"{path}: is {status.st_size / MEGABYTE:,.1f} MB, over the limit of {max_megabytes} MB"
            )
        return path.read_bytes()
    except FileNotFoundError:
        raise InputError(f"{path}: no such file{similar_file(path)}") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    except UnicodeEncodeError:
        raise InputError(f"{path}: this system's locale cannot spell the name; use a UTF-8 locale") from None


def similar_file(path: Path) -> str:
    """A suggestion for a file that is not there, from those that are."""
    try:
        return suggestion(path.name, sorted(os.listdir(path.parent))[:2000])
    except (OSError, ValueError):
        return ""


def decode(data: bytes, path: Path, encoding: str | None = None, notes: list[str] | None = None) -> str:
    """With `notes`, bytes that are not UTF-8 are read as Windows-1252, and a note says so."""
    for start, what in _BINARY.items():
        if data.startswith(start):
            raise InputError(f"{path}: is {what}")
    chosen = _marked(data) or encoding or "utf-8"
    try:
        text = data.decode(chosen)
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        if notes is None or encoding or not chosen.startswith("utf-8"):
            raise InputError(
                f"{path}: line {line}: the text is not in the encoding {chosen.upper()}; "
                'save the file as UTF-8 (in Excel, "CSV UTF-8")'
            ) from None
        text = data.decode(chosen, "surrogateescape").translate(_WESTERN)
        notes.append(
            f"line {line} is not UTF-8 and is read as Windows-1252; set encoding if names look wrong"
        )
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "").rstrip("\0\x1a")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{path}: line {line}: holds a NUL character; the file is damaged or is not text")
    if text.lstrip().startswith("```"):  # pasted with its code fence; the lines keep their numbers
        text = re.sub(r"(?m)^```.*$", "", text)
    if not text.strip():
        raise InputError(f"{path}: the file is empty")
    return text


def write_new(folder: Path, files: Mapping[str, bytes]) -> None:
    """Write all of `files` or none, and never over one that exists."""
    for name in files:
        if os.path.lexists(folder / name):
            raise InputError(f"{folder / name}: exists, and is left as it is; choose another folder")
    written: list[Path] = []
    try:
        for name, data in files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            with (folder / name).open("xb") as file:
                written.append(folder / name)
                file.write(data)
    except OSError as error:
        for path in written:
            path.unlink()
        cause = "it is a file, not a folder" if os.path.isfile(folder) else error.strerror
        raise InputError(f"{folder}: cannot be written to: {cause}; choose another folder") from None


def known_encoding(name: str) -> str:
    try:
        b"a".decode(name, "ignore")
    except (LookupError, ValueError):
        raise ValueError(f'{quoted(name)} is not an encoding such as "cp1252" or "shift_jis"') from None
    return name


def _marked(data: bytes) -> str | None:
    """The encoding that the bytes themselves show. Unmarked UTF-16 has a zero in every other byte."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[0:200:2], data[1:200:2]
    if odd.count(0) > len(odd) / 2 and not even.count(0):
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > len(even) / 2 and not odd.count(0) else None
