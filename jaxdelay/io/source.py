"""The bytes of a file or of standard input, unpacked, and their text, however it was encoded."""

import bz2
import codecs
import gzip
import io
import os
import re
import sys
import zlib
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import IO

from jaxdelay.errors import InputError
from jaxdelay.io import limits
from jaxdelay.network.rules import Rules

# UTF-32's little-endian mark begins with UTF-16's, so it goes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)}
_DECLARED_ENCODING = re.compile(rb"\s*<\?xml[^>]{0,100}encoding=[\"']([\w-]+)")


@dataclass
class Source:
    """What a reader is given. `rules` say how the user wants it read.

    `known` holds the nodes that the file is expected to name, so that a row of them is never taken for a title.
    """

    data: bytes
    suffix: str = ""
    rules: Rules = field(default_factory=Rules)
    known: frozenset[str] = frozenset()
    notes: list[str] = field(default_factory=list)

    @cached_property
    def text(self) -> str:
        """The text, without byte-order marks and with every line ending in a line feed."""
        text = self._decoded().replace("\ufeff", "")
        for ending in ("\r\r\n", "\r\n", "\r"):  # the first is Windows' ending, translated twice
            text = text.replace(ending, "\n")
        text = text.rstrip("\x1a")  # the end-of-file mark of DOS
        if "\0" in text:
            raise InputError("this is binary data of no known format; save the network as CSV or GraphML")
        if not text or text.isspace():
            raise InputError("the file is empty; give one that lists links")
        return text

    @cached_property
    def lines(self) -> list[str]:
        """The lines of the text."""
        limits.check_items(self.text.count("\n"), "lines")
        lines = self.text.split("\n")
        if max(map(len, lines)) > limits.LINE_LENGTH_LIMIT:
            raise InputError(f"a line is past the limit of {limits.LINE_LENGTH_LIMIT:,} characters; give one to a link")
        # A matrix of 5,000 rows fits with a delimiter and a space after each entry.
        separators = sum(map(self.text.count, " \t,;|"))
        limits.check_cells(separators // 2)
        return lines

    def content_lines(self, comments: str | tuple[str, ...]) -> list[tuple[int, str]]:
        """The lines that are neither blank nor comments, trimmed, with their numbers."""
        words = sum(len(line.split()) for line in self.lines)
        limits.check_items(words // 3, "entries")  # a link takes three words
        numbered = enumerate(map(str.strip, self.lines), 1)
        return [(number, line) for number, line in numbered if line and not line.startswith(comments)]

    def _decoded(self) -> str:
        wide = self._wide_encoding()
        if wide:
            try:
                return self.data.decode(wide)
            except UnicodeDecodeError:
                raise InputError(f"the {wide.upper()} text is cut off or damaged; save it again as UTF-8") from None
        data = self.data.removeprefix(codecs.BOM_UTF8)
        declared = _DECLARED_ENCODING.match(data)
        # Text that is valid UTF-8 is UTF-8, whatever it declares: editors change the encoding and leave the claim.
        encodings = ["utf-8"]
        if declared:
            encodings.append(declared[1].decode())
        for encoding in encodings:
            try:
                return data.decode(encoding)
            except (UnicodeError, LookupError):
                continue
        self.notes.append("the text is not UTF-8, so it was read as Windows-1252; if names look wrong, save as UTF-8")
        return data.decode(errors="surrogateescape").translate(_WINDOWS_1252)  # byte by byte, as joined files mix both

    def _wide_encoding(self) -> str | None:
        for mark, encoding in _MARKS.items():
            if self.data.startswith(mark):
                return encoding
        # Without a mark, UTF-16 shows in the zero half of each digit, delimiter and Latin letter.
        head = self.data[:2000]
        even = head[0::2].count(0)
        odd = head[1::2].count(0)
        most = max(even, odd)
        if most > 4 * min(even, odd) and most > len(head) / 8:
            return "utf-16-le" if odd > even else "utf-16-be"
        return None


def open_source(
    path: str | os.PathLike[str], rules: Rules | None = None, known: frozenset[str] = frozenset()
) -> Source:
    """The content of a file, or of standard input for `-`."""
    file = Path(path)
    try:
        if path == "-":
            if sys.stdin is None or sys.stdin.isatty():
                raise InputError("nothing is piped in; pipe a network in, or give a file's name")
            data = _read_within_limit(sys.stdin.buffer)
        else:
            limits.check_bytes(file.stat().st_size)
            with file.open("rb") as stream:
                data = _read_within_limit(stream)
    except FileNotFoundError:
        raise InputError("there is no such file; check the name and the folder") from None
    except OSError as error:
        raise InputError(f"cannot read it ({error.strerror}); give a readable file") from None
    name = file.name.lower().removesuffix(".gz").removesuffix(".bz2")
    return Source(_unpacked(data), Path(name).suffix[1:], rules or Rules(), known)


def _unpacked(data: bytes) -> bytes:
    if data.startswith(b"\x1f\x8b"):
        unpack = gzip.open
    elif re.match(rb"BZh\d1AY&SY", data):
        unpack = bz2.open
    else:
        return data
    try:
        with unpack(io.BytesIO(data)) as stream:
            return _read_within_limit(stream)
    except (OSError, EOFError, zlib.error):
        raise InputError("the compressed file is cut off or damaged; fetch or save it again") from None


def _read_within_limit(stream: IO[bytes] | io.BufferedIOBase) -> bytes:
    content = io.BytesIO()
    while True:
        chunk = stream.read(2**20)
        if not chunk:
            break
        limits.check_bytes(content.tell() + len(chunk))
        content.write(chunk)
    return content.getvalue()
