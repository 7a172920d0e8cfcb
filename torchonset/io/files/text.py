"""Text files as editors and spreadsheets save them."""

import codecs

from torchonset.errors import AnnotationError

# UTF-32's mark begins with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
# Invisible marks, and then line ends. The first of those comes of converting a file to CRLF twice.
_REPLACEMENTS = {
    **dict.fromkeys("\ufeff\u200b\u200e\u200f\u2060\x1a", ""),
    **dict.fromkeys(("\r\r\n", "\r\n", "\r", "\u2028", "\u2029"), "\n"),
}


def decode_text(data: bytes, *, strict: bool = True) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, and end every line with a plain newline.

    Anything else is taken as Windows-1252: a wrong guess can garble a label, but never a digit.

    Args:
        strict: False for a look at the start of a file, which may be cut anywhere and need not be text.
    """
    encoding = next((name for marks, name in _BYTE_ORDER_MARKS if data.startswith(marks)), None)
    if encoding is None and data[:2].count(0) == 1 and data[2:4].count(0) in (1, len(data[2:4])):
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8", "strict" if strict else "replace")
    except UnicodeDecodeError as error:
        if encoding:
            raise AnnotationError("is not a text file, or is cut off within a character") from error
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    for old, new in _REPLACEMENTS.items():
        text = text.replace(old, new)
    if strict and "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise AnnotationError(f"is not a text file, or is damaged: line {line} holds a NUL byte")
    return text
