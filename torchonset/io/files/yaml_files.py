"""Reading the versioned YAML files that users edit."""

import re
from os import PathLike
from pathlib import Path
from typing import Any

import yaml

from torchonset.errors import AnnotationError, ConfigError
from torchonset.io.files.text import decode_text

MAX_KILOBYTES = 256
MAX_DEPTH = 50
MAX_VALUES = 10_000


class _LimitError(Exception):
    pass


class _StrictLoader(yaml.SafeLoader):
    """Keeps to the limits, and refuses a repeated key, of which YAML would silently keep the last."""

    def __init__(self, text: str) -> None:
        super().__init__(text)
        self._depth = self._values = 0
        # The values in each finished node and its height, which an alias to it adds again.
        self._extents: dict[yaml.Node | None, tuple[int, int]] = {}
        self._deepest = 0

    # Versions of PyYAML's type stubs disagree on whether the result may be None.
    def compose_node(self, parent: yaml.Node | None, index: Any) -> Any:
        if self.check_event(yaml.AliasEvent):
            node = super().compose_node(parent, index)
            # An alias within its own anchor is unfinished, and would nest for ever.
            self._count(*self._extents.get(node, (1, MAX_DEPTH + 1)))
            return node
        values_before, deepest_before, self._deepest = self._values, self._deepest, 0
        self._count(1, 1)
        self._depth += 1
        node = super().compose_node(parent, index)
        self._depth -= 1
        self._extents[node] = self._values - values_before, self._deepest - self._depth
        self._deepest = max(self._deepest, deepest_before)
        return node

    def _count(self, values: int, height: int) -> None:
        self._values += values
        self._deepest = max(self._deepest, self._depth + height)
        if self._deepest > MAX_DEPTH:
            raise _LimitError(f"{MAX_DEPTH} levels of nesting")
        if self._values > MAX_VALUES:
            raise _LimitError(f"{MAX_VALUES:,} values, counting those that aliases repeat,")

    def construct_object(self, node: yaml.Node, deep: bool = False) -> Any:
        try:
            return super().construct_object(node, deep)
        # PyYAML passes on what Python raises for a value such as `!!int x` or `!!bool 2`.
        except (ValueError, LookupError, AttributeError, OverflowError) as error:
            problem = f"{str(node.value)[:40]!r} is no valid {node.tag.rpartition(':')[2]}"
            raise yaml.MarkedYAMLError(problem=problem, problem_mark=node.start_mark) from error

    def compose_mapping_node(self, anchor: Any) -> yaml.MappingNode:
        node, names = super().compose_mapping_node(anchor), set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode) and key.value in names:
                raise yaml.MarkedYAMLError(problem=f"{key.value} is given twice", problem_mark=key.start_mark)
            names.add(str(key.value))
        return node


# No setting is a date, so `2026-02-30` is the name of a folder or a run.
_StrictLoader.yaml_implicit_resolvers = {
    first: [(tag, pattern) for tag, pattern in resolvers if not tag.endswith(":timestamp")]
    for first, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
}
# YAML 1.1 takes `1e-1` and `1.0e3` for text, which nobody means.
_StrictLoader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)[eE][-+]?\d+$"), list("-+.0123456789")
)


def _as_spaces(match: re.Match[str]) -> str:
    """Text that is copied from a web page is indented with no-break spaces."""
    return " " * len(match[0])


def read_yaml(path: str | PathLike[str], *, version: int) -> dict[str, Any]:
    """The mapping in a file whose `version` key is at most `version`; without the key it is 1."""
    try:
        with Path(path).open("rb") as file:
            data = file.read((MAX_KILOBYTES << 10) + 1)
        if len(data) > MAX_KILOBYTES << 10:
            raise _LimitError(f"{MAX_KILOBYTES} KB")
        text = re.sub(r"(?m)(?<=:)\xa0|^[ \xa0]+", _as_spaces, decode_text(data))
        settings = yaml.load(text, _StrictLoader)
    except _LimitError as error:
        raise ConfigError(f"{path}: is over the limit of {error} for a YAML file") from error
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
