"""The bytes of a file or of standard input, unpacked, and their text, however it was encoded."""

import bz2
import gzip
import io
import math
import os
import re
import sys
import zlib
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import IO

from charset_normalizer import from_bytes

from jaxdelay.errors import InputError
from jaxdelay.io import limits
from jaxdelay.network.rules import Rules

# A table has too few words to tell any other from Windows-1252, or to overrule a reading as UTF-8. Lower ranks win.
_ENCODINGS = {"utf_8": 0, "cp1252": 1, "latin_1": 2, "utf_16": 3, "utf_16_le": 3, "utf_16_be": 3, "utf_32": 3}


@dataclass
class Source:
    """What a reader is given. `rules` say how the user wants it read.

    `known` holds the nodes that the file is expected to name, so that a row of them is never taken for a title.
    `sheets` are the names that its sheet of a workbook may have, if it lists no links.
    """

    data: bytes
    suffix: str = ""
    rules: Rules = field(default_factory=Rules)
    known: frozenset[str] = frozenset()
    notes: list[str] = field(default_factory=list)
    sheets: tuple[str, ...] = ()

    @cached_property
    def text(self) -> str:
        """The text, without byte-order marks and with every line ending in a line feed."""
        # Labels are no prose, and an editor that saves a file anew leaves the encoding that it declares.
        readings = from_bytes(self.data, cp_isolation=list(_ENCODINGS), threshold=math.inf, preemptive_behaviour=False)
        possible = [name for reading in readings for name in reading.could_be_from_charset]
        encodings = [name for name in possible if "\0" not in self.data.decode(name)]
        if not encodings:
            raise InputError("this is binary data, or text that is cut off or damaged; save it as CSV or GraphML")
        encoding = min(encodings, key=_ENCODINGS.__getitem__)
        if encoding in ("cp1252", "latin_1"):
            self.notes.append("read the text as Windows-1252, as it is not UTF-8; if names look wrong, save as UTF-8")
        text = io.IncrementalNewlineDecoder(None, translate=True).decode(self.data.decode(encoding), final=True)
        text = text.replace("\ufeff", "").removeprefix("ï»¿").rstrip("\x1a")  # byte-order marks, and DOS's end of file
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
    content = stream.read(limits.BYTE_LIMIT + 1)
    limits.check_bytes(len(content))
    return content
