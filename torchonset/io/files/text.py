"""Text files as editors and spreadsheets save them."""

from charset_normalizer import from_bytes

from torchonset.errors import AnnotationError

# Latin-1 takes any bytes, so a file in another code page has garbled labels but the right digits.
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252", "latin_1"]
# Invisible marks, and then line ends. The first of those comes of converting a file to CRLF twice.
_REPLACEMENTS = {
    **dict.fromkeys("\ufeff\u200b\u200e\u200f\u2060\x1a", ""),
    "ï»¿": "",
    **dict.fromkeys(("\r\r\n", "\r\n", "\r", "\u2028", "\u2029"), "\n"),
}


def decode_text(data: bytes, *, strict: bool = True) -> str:
    """Decode UTF-8, Windows-1252, or UTF-16 or UTF-32 with a byte order mark. Lines end in a plain newline.

    Args:
        strict: False for a look at the start of a file, which may be cut anywhere and need not be text.
    """
    # The library also scores how much a sample looks like prose, by which it garbles a table with `C♯4`
    # in it. With a sample of one byte, it takes the first encoding in which the whole file is valid.
    matches = from_bytes(data, 1, 1, threshold=99, cp_isolation=_ENCODINGS, preemptive_behaviour=False)
    text = data.decode(matches[0].encoding, "replace")
    for old, new in _REPLACEMENTS.items():
        text = text.replace(old, new)
    if strict and "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise AnnotationError(f"is not a text file in UTF-8, or is damaged: line {line} holds a NUL byte")
    return text
