"""From the bytes that an editor saved to clean text."""

import codecs
import os
import re
from pathlib import Path

from deepbsde.errors import InputError
from deepbsde.problems.formulas import limits

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
# How .xlsx and .zip, .xls, and .gz begin.
_PACKED = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")
# What word processors and web pages put in place of quotes and spaces.
_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("“”„", '"')
    | dict.fromkeys("‘’", "'")
    | dict.fromkeys("\xa0\u2002\u2003\u2007\u2009\u200a\u202f\u3000", " ")
    | dict.fromkeys("\ufeff\u200b\u200e\u200f\u2060\xad", "")
)
_LINE_END = re.compile("\r*\n|[\r\x85\u2028\u2029]")
_UNREADABLE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffd-\uffff]")
_FENCE = re.compile(r"```\w*\s*")
_COMMENT = re.compile(r"(?:^|\s)#")


def read_problem_text(path: str | os.PathLike[str]) -> str:
    """Read a problem file in UTF-8, UTF-16 or UTF-32, with any line endings, as clean text."""
    try:
        file = Path(path).expanduser()
        if file.is_dir():
            raise InputError("it is a folder")
        with file.open("rb") as stream:
            data = stream.read(limits.FILE_BYTES + 1)
    except (OSError, ValueError, RuntimeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: cannot read the problem file: {cause}") from None
    _check_size(len(data), str(path))
    return clean(data.decode(_encoding(data), errors="replace"), str(path))


def read_table_text(folder: Path, name: str) -> str:
    """Read the column file `name`, which starts from `folder`, in the same encodings."""
    file = folder / name
    try:
        file = folder / Path(name).expanduser()
        if file.exists() and not file.is_file():
            raise InputError("it is not a plain file")
        with file.open("rb") as stream:
            data = stream.read(limits.TABLE_BYTES + 1)
    except (OSError, ValueError, RuntimeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(
            f"cannot read {file}: {cause}. A table's path starts from the problem file's folder."
        ) from None
    if len(data) > limits.TABLE_BYTES:
        raise InputError(f"{name} is larger than the limit of {limits.TABLE_BYTES:,} bytes")
    if data.startswith(_PACKED):
        raise InputError(f"{name} is a workbook or an archive. Save the table as CSV.")
    text = data.decode(_encoding(data), errors="replace").translate(_TYPOGRAPHY)
    return "\n".join(_LINE_END.split(text.rstrip("\x1a")))


def clean(text: str, name: str) -> str:
    """Normalise line ends, spaces and quotes, keeping every line's number."""
    _check_size(len(text), name)
    # Old DOS tools end a file with Ctrl-Z.
    lines = _LINE_END.split(text.translate(_TYPOGRAPHY).rstrip("\x1a"))
    return "\n".join(_clean_line(line, name, number) for number, line in enumerate(lines, 1))


def _clean_line(line: str, name: str, number: int) -> str:
    # A fence comes along when an example is copied from Markdown.
    if _FENCE.fullmatch(line):
        return ""
    comment = _COMMENT.search(line)
    content = line[: comment.start()] if comment else line
    # A legacy code page cannot be told from its bytes, but in a comment it changes nothing.
    if bad := _UNREADABLE.search(content):
        found = "a byte that is not UTF-8" if bad[0] == "\ufffd" else f"the character {bad[0]!a}"
        raise InputError(
            f"{name}, line {number}: column {bad.start() + 1} holds {found}. "
            "Save the file as plain text in UTF-8."
        )
    if content.strip() and content.lstrip(" ").startswith("\t"):
        raise InputError(f"{name}, line {number}: indented with a tab. YAML needs spaces.")
    return _UNREADABLE.sub("?", line).replace("\t", " ").rstrip()


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero byte beside each ASCII character.
    even, odd = data[0::2].count(0), data[1::2].count(0)
    if max(even, odd) > len(data) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def _check_size(size: int, name: str) -> None:
    if size > limits.FILE_BYTES:
        raise InputError(
            f"{name}: larger than the limit of {limits.FILE_BYTES:,} bytes. "
            "Write long lists of formulas with vectors and sums."
        )
