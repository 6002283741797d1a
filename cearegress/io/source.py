"""The bytes of a path or an open file, unpacked, and the kind of file that they are."""

import codecs
import gzip
import io
import os
import re
import zlib
from dataclasses import dataclass
from pathlib import PurePath
from typing import Any

from cearegress._arguments import check_path
from cearegress.exceptions import CEAError, DataError

LARGEST_FILE = 2 * 1024**3
_BLOCK = 16 * 1024**2

_KINDS = {
    "dta": rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01",
    "sav": rb"\$FL[23]",
    "xport": rb"HEADER RECORD\*{7}LIB",
    "sas7bdat": rb"\x00{12}\xc2\xea\x81\x60\xb3\x14\x11\xcf",
    "parquet": rb"PAR1[\x00-\x08\x0e-\x1f]",
    "zip": rb"PK\x03\x04",
    "xls": rb"\xd0\xcf\x11\xe0",
}
_SUFFIXES = {
    ".dta": "dta",
    ".sav": "sav",
    ".zsav": "sav",
    ".xpt": "xport",
    ".sas7bdat": "sas7bdat",
    ".parquet": "parquet",
}
_UNREADABLE = {
    rb"%PDF": "a PDF. Export the table as CSV",
    rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a": (
        "compressed. Unpack it first"
    ),
    rb"RD[ABX][23]\n|X\n\x00\x00\x00": "R's own binary format. Save the table with write.csv",
    rb"\*\*COMPRESSED\*\*": "a SAS CPORT file. Save the table with the XPORT engine",
    rb"ARROW1\x00": "an Arrow file. Read it with pyarrow, and pass the table",
    rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)": "HTML or XML. Save it as .xlsx or CSV",
}
_CONTROL = bytes([*range(9), *range(14, 26), *range(28, 32)])


@dataclass(frozen=True)
class Source:
    """A file's name for messages, and its content. Text that came ``decoded`` is in UTF-8."""

    name: str
    content: bytes
    decoded: bool = False

    def open(self) -> io.BytesIO:
        return io.BytesIO(self.content)


def load(given: Any) -> Source:
    """Read a path, or an open file from its present position, and undo gzip."""
    if isinstance(given, str | os.PathLike):
        path = check_path(given)
        if not path.is_file():
            raise DataError(f"There is no file {str(path)!r}.")
        _check_length(path.stat().st_size, f"{path.name} is")
        source = Source(path.name, path.read_bytes())
    elif callable(getattr(given, "read", None)):
        source = _from_open_file(given)
    else:
        raise CEAError(
            f"path must be the name of a file, or an open file, not {type(given).__name__}."
        )
    if not source.content.startswith(b"\x1f\x8b"):
        return source
    try:
        blocks = _blocks(gzip.GzipFile(fileobj=source.open()), f"{source.name} unpacks to")
    except (OSError, EOFError, zlib.error) as error:
        raise DataError(f"Cannot unpack {source.name}: {error}. Get a whole copy.") from error
    return Source(source.name, b"".join(blocks))


def _from_open_file(file: Any) -> Source:
    name = getattr(file, "name", None)
    name = PurePath(name).name if isinstance(name, str) and name else "the file"
    try:
        blocks = _blocks(file, f"{name} is")
        if blocks and isinstance(blocks[0], str):
            return Source(name, "".join(blocks).encode(), decoded=True)
    except CEAError:
        raise
    except UnicodeError:
        raise DataError(f"Cannot decode {name} as it was opened. Open it with 'rb'.") from None
    except (OSError, ValueError, EOFError, zlib.error) as error:
        raise DataError(f"Cannot read {name}: {error}. Open it with 'rb'.") from error
    if not blocks:
        raise DataError(f"There is nothing left to read in {name}. Rewind it with seek(0).")
    return Source(name, b"".join(blocks))


def _blocks(file: Any, subject: str) -> list[Any]:
    """A stream's content. Its length is not known in advance, so count while reading."""
    blocks, length = [], 0
    while block := file.read(_BLOCK):
        blocks.append(block)
        _check_length(length := length + len(block), subject)
    return blocks


def _check_length(length: int, subject: str) -> None:
    if length > LARGEST_FILE:
        raise DataError(f"{subject} over the limit of 2 GiB. Read it with pandas instead.")


def kind_of(source: Source, encoding: str | None, separator: str | None) -> str:
    """The format, by the first bytes, or else "text". A name may mislead, or be absent."""
    head = source.content[:4000]
    for kind, signature in _KINDS.items():
        if re.match(signature, head):
            return kind
    for signature, description in _UNREADABLE.items():
        if re.match(signature, head):
            raise DataError(f"{source.name} is {description}.")
    # The reader of the format that the name claims says best what is wrong with the file.
    if claimed := _SUFFIXES.get(PurePath(source.name).suffix.lower()):
        return claimed
    if _is_binary(head, encoding, separator):
        raise DataError(
            f"{source.name} is a binary file of unknown kind. Save the table as CSV, Excel, "
            "OpenDocument, Stata, SAS, SPSS or Parquet."
        )
    return "text"


def _is_binary(head: bytes, encoding: str | None, separator: str | None) -> bool:
    """Whether control characters are common, however wide the characters are taken to be."""
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE)):
        return False
    if encoding and re.search("16|32", codecs.lookup(encoding).name):
        return False
    # UTF-16 without its mark has zeros in the even bytes or in the odd, but not in both.
    few, many = sorted((head[::2], head[1::2]), key=lambda half: half.count(0))
    if many.count(0) > len(head) // 4 and few.count(0) <= len(few) // 20:
        head = few.replace(b"\0", b"")
    head = head.rstrip(b"\x1a\0") or head
    controls = _CONTROL.replace((separator or "").encode(), b"")
    return len(head) - len(head.translate(None, controls)) > len(head) // 50
