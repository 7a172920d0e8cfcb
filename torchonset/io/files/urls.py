"""Telling URLs from paths, and showing them without their secrets."""

import hashlib
import os
import re

_URL = re.compile(r"([a-z][a-z0-9+.-]+::)*[a-z][a-z0-9+.-]+://", re.I)
# A password may hold a slash, but a port is none. Azure's container@account is no login.
_LOGIN = re.compile(r"(?<!abfs)(?<!abfss)://(?:[^/\s]*|[^/:@\s[]+:(?!\d*/|:)[^@\s]*)@")
_WITH_QUERY = re.compile(r"((?:https?|webdav|abfss?|az)://[^?]*)\?(.*)", re.I | re.S)
_SIGNING = re.compile(
    r"x-(amz|goog)-|s[a-z]{1,4}=|[^=]*(sig|token|key|secret|cred|auth|pass|expires|policy)", re.I
)
_SECRET_VARIABLE = re.compile(r"SECRET|TOKEN|PASSWORD|(ACCESS|ACCOUNT|S3)_KEY|CONNECTION_STRING")
_SHORTEST_SECRET = 6


def is_url(location: object) -> bool:
    return isinstance(location, str) and bool(_URL.match(location))


def shown(url: str) -> str:
    """The URL for messages and outputs: without its login and its query.

    Query parameters that are no part of a signature may choose the file, so a digest of them remains.
    """
    url = _LOGIN.sub("://", url)
    if not (match := _WITH_QUERY.search(url)):
        return url
    choosing = "&".join(part for part in match[2].split("&") if part and not _SIGNING.match(part))
    tag = f"?{hashlib.sha256(os.fsencode(choosing)).hexdigest()[:12]}" if choosing else ""
    return url[: match.end(1)] + tag


def without_query(url: str) -> str:
    match = _WITH_QUERY.search(url)
    return url[: match.end(1)] if match else url


def child(folder: str, name: str) -> str:
    """The URL of a file in a folder, with the folder's query."""
    plain = without_query(folder)
    return f"{plain.rstrip('/')}/{name}{folder[len(plain) :]}"


def sibling(url: str, name: str) -> str:
    plain = without_query(url)
    return child(plain.rpartition("/")[0] + url[len(plain) :], name)


def store_of(url: str) -> str:
    """The bucket or host, such as `s3://bucket`."""
    scheme, _, rest = shown(url).rpartition("://")
    return f"{scheme.rpartition('::')[2]}://{re.split('[/?]', rest)[0]}"


def without_secrets(message: str, url: str) -> str:
    """A library's message about `url`, on one line, without logins, queries or secrets of the environment."""
    secrets = [value for name, value in os.environ.items() if _SECRET_VARIABLE.search(name)]
    secrets += [part for login in _LOGIN.findall(url) for part in login[3:-1].split(":", 1)]
    message = re.sub(r"\?[^\s'\"]+", "", _LOGIN.sub("://", message))
    for secret in secrets:
        if len(secret) >= _SHORTEST_SECRET:
            message = message.replace(secret, "***")
    return " ".join(message.split())
