"""Telling URLs from paths, building them, and showing them without their secrets."""

import hashlib
import os
import re
from pathlib import Path

# Where a file is. A str is always a URL.
Location = Path | str

_URL = re.compile(r"([a-z][a-z0-9+.-]+::)*[a-z][a-z0-9+.-]+://", re.I)
# A password may hold a slash, but a port is none. Azure's container@account is no login.
_LOGIN = re.compile(r"(?<!abfs)(?<!abfss)://(?:[^/\s]*|[^/:@\s[]+:(?!\d*/|:)[^@\s]*)@")
# In other stores, a question mark is part of a name or of a pattern.
_QUERY = re.compile(r"(?:https?|webdav|abfss?|az)://[^?]*(\?.*)", re.I | re.S)
_NEXT_IN_CHAIN = re.compile(r"://.*?(::[a-z][a-z0-9+.:-]+://.*)", re.I | re.S)
_SECRET_VARIABLE = re.compile(r"SECRET|TOKEN|PASSWORD|(ACCESS|ACCOUNT|S3)_KEY|CONNECTION_STRING")
_SHORTEST_SECRET = 6


def is_url(location: object) -> bool:
    return isinstance(location, str) and bool(_URL.match(location))


def location_of(named: str | os.PathLike[str]) -> Location:
    return str(named) if is_url(named) else Path(named)


def shown(location: Location) -> str:
    """Spell a location for messages and outputs.

    A URL loses its login. Any parameter of its query may be a secret, and any may choose the file, so the
    whole query gives way to a digest.

    Example:
        >>> shown("https://me:secret@host/get?song=1")
        'https://host/get?adafdf626abb'
    """
    if isinstance(location, Path):
        return str(location)
    url = _LOGIN.sub("://", location)
    if not (match := _QUERY.search(url)):
        return url
    return f"{url[: match.start(1)]}?{digest(match[1][1:])}"


def digest(text: str, length: int = 12) -> str:
    """Give a short, lasting stand-in for a text, in hexadecimal digits."""
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:length]


def split_url(url: str) -> tuple[str, str]:
    """Split a URL where the path of its file ends. What follows is a query, or the rest of a chain."""
    match = _NEXT_IN_CHAIN.search(url) or _QUERY.search(url)
    return (url[: match.start(1)], match[1]) if match else (url, "")


def file_name(location: Location) -> str:
    if isinstance(location, Path):
        return location.name
    return split_url(shown(location))[0].rstrip("/").rpartition("/")[2]


def child(folder: Location, name: str) -> Location:
    """Locate a file in a folder. A URL keeps the folder's query."""
    if isinstance(folder, Path):
        return folder / name
    path, rest = split_url(folder)
    return f"{path.removesuffix('/')}/{name}{rest}"


def parent(location: Location) -> Location:
    if isinstance(location, Path):
        return location.parent
    path, rest = split_url(location)
    return f"{path.rpartition('/')[0]}/{rest}"


def store_of(url: str) -> str:
    """Name the bucket or host of a URL, such as `s3://bucket`."""
    scheme, _, rest = shown(url).rpartition("://")
    return f"{scheme.rpartition('::')[2]}://{re.split('[/?]', rest)[0]}"


def without_secrets(message: str, url: str) -> str:
    """Put a library's message about `url` on one line, without logins, queries or other secrets."""
    secrets = [value for name, value in os.environ.items() if _SECRET_VARIABLE.search(name)]
    secrets += [part for login in _LOGIN.findall(url) for part in login[3:-1].split(":", 1)]
    message = re.sub(r"\?[^\s'\"]+", "", _LOGIN.sub("://", message))
    for secret in secrets:
        if len(secret) >= _SHORTEST_SECRET:
            message = message.replace(secret, "***")
    return " ".join(message.split())
