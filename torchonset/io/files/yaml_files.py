"""Reading the versioned YAML files that users edit."""

import re
from os import PathLike
from pathlib import Path
from typing import Any

import yaml

from torchonset.errors import AnnotationError, ConfigError
from torchonset.io.files.text import decode_text


class _StrictLoader(yaml.SafeLoader):
    """Refuses a repeated key, of which YAML would silently keep the last."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        names = [key.value for key, _ in node.value]
        for index, (key, _) in enumerate(node.value):
            if key.value in names[:index]:
                raise yaml.MarkedYAMLError(problem=f"{key.value} is given twice", problem_mark=key.start_mark)
        return super().construct_mapping(node, deep)


# YAML 1.1 takes `1e-1` and `1.0e3` for text, which nobody means.
_StrictLoader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"), list("-+.0123456789")
)


def _as_spaces(match: re.Match[str]) -> str:
    """Text that is copied from a web page is indented with no-break spaces."""
    return " " * len(match[0])


def read_yaml(path: str | PathLike[str], *, version: int) -> dict[str, Any]:
    """The mapping in a file whose `version` key is at most `version`; without the key it is 1."""
    try:
        settings = yaml.load(
            re.sub(r"(?m)(?<=:)\xa0|^[ \xa0]+", _as_spaces, decode_text(Path(path).read_bytes())),
            _StrictLoader,
        )
    except OSError as error:
        raise ConfigError(f"{path}: {error.strerror}") from error
    except yaml.MarkedYAMLError as error:
        line = f"line {error.problem_mark.line + 1}: " if error.problem_mark else ""
        raise ConfigError(f"{path}: {line}not valid YAML: {error.problem}") from error
    except (yaml.YAMLError, AnnotationError) as error:
        raise ConfigError(f"{path}: not a YAML text file") from error
    if not isinstance(settings, dict):
        raise ConfigError(f"{path}: expected lines of `key: value`")
    if not isinstance(settings.get("version", 1), int | float):
        raise ConfigError(f"{path}: the version must be a number, as in `version: {version}`")
    if settings.get("version", 1) not in range(1, version + 1):
        raise ConfigError(
            f"{path}: version {settings['version']!r} is not one that this torchonset reads"
            f" (up to {version}); upgrade torchonset"
        )
    return settings
