"""Reading the versioned YAML files that users edit, and `key=value` overrides of their settings."""

import io
import re
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import yaml
from omegaconf import OmegaConf

from torchonset.errors import ConfigError, first_sentence
from torchonset.io.files.text import decode_text

MAX_KILOBYTES = 256
MAX_VALUES = 10_000

# OmegaConf takes `${` for the start of a reference to another setting, and refuses one that is malformed.
# So it only ever sees this character, from Unicode's area for private use, in place of a dollar sign.
_DOLLAR = "\U000f0024"
# PyYAML passes on what Python raises for a value such as `!!int x` or `!!bool 2`.
_PARSER_ERRORS = (yaml.YAMLError, ValueError, LookupError, AttributeError, TypeError, RecursionError)


def read_yaml(path: str | PathLike[str], *, version: int) -> dict[str, Any]:
    """Read the mapping in a file whose `version` key is at most `version`. Without the key it is 1."""
    text = ""
    try:
        with Path(path).open("rb") as file:
            data = file.read((MAX_KILOBYTES << 10) + 1)
        if len(data) > MAX_KILOBYTES << 10:
            raise ValueError(f"it is over the limit of {MAX_KILOBYTES} KB")
        # Text that is copied from a web page is indented with no-break spaces.
        text = re.sub(r"(?m)(?<=:)\xa0|^[ \xa0]+", lambda spaces: " " * len(spaces[0]), decode_text(data))
        loaded = OmegaConf.load(io.StringIO(text.replace("$", _DOLLAR)), max_yaml_expanded_nodes=MAX_VALUES)
    except (*_PARSER_ERRORS, OSError) as error:
        raise ConfigError(f"{path}: {_cause(error, text)}") from error
    settings = _replaced(OmegaConf.to_container(loaded), _DOLLAR, "$")
    if not isinstance(settings, dict) or ":" not in text:
        raise ConfigError(f"{path}: expected lines of `key: value`")
    if not isinstance(stated := settings.get("version", 1), int | float):
        raise ConfigError(f"{path}: the version must be a number, as in `version: {version}`")
    if stated not in range(1, version + 1):
        raise ConfigError(f"{path}: version {stated} is not one from 1 to {version}; upgrade torchonset")
    return settings


def with_overrides(settings: dict[str, Any], overrides: Sequence[str]) -> dict[str, Any]:
    """Copy settings, and change some of them. Values are read as in a YAML file.

    Example:
        >>> with_overrides({"optimiser": {"steps": 9, "decay": 0}}, ["optimiser.steps=500", "name=${a"])
        {'optimiser': {'steps': 500, 'decay': 0}, 'name': '${a'}
    """
    config = OmegaConf.create(_replaced(settings, "$", _DOLLAR))
    for override in overrides:
        try:
            key, value = override.replace("$", _DOLLAR).split("=", 1)
            # The setting is emptied first, as a mapping would otherwise be merged into the one that is there.
            config.merge_with_dotlist([f"{key}=", f"{key}={value}"])
        except _PARSER_ERRORS as error:
            raise ConfigError(f"cannot set {override!r}; write it like optimiser.steps=500") from error
    return dict(_replaced(OmegaConf.to_container(config), _DOLLAR, "$"))


def _replaced(value: Any, old: str, new: str) -> Any:
    """Replace a character in all the text within nested lists and mappings."""
    if isinstance(value, dict):
        return dict(_replaced(list(item), old, new) for item in value.items())
    if isinstance(value, list):
        return [_replaced(each, old, new) for each in value]
    return value.replace(old, new) if isinstance(value, str) else value


def _cause(error: Exception, text: str) -> str:
    """Say why a file could not be read. The line at fault is quoted, so that a tab in it shows."""
    problem = "nested too deeply" if isinstance(error, RecursionError) else getattr(error, "problem", None)
    cause = f"not valid YAML: {first_sentence(problem or error)}".replace(_DOLLAR, "$")
    if mark := getattr(error, "problem_mark", None):
        line = text[mark.index - mark.column :].partition("\n")[0]
        return f"line {mark.line + 1}: {cause}, in {line[:40]!r}"
    return getattr(error, "strerror", None) or cause
