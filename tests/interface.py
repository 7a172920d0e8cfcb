"""Describes the public interface as JSON. `python tests/interface.py` prints what a release stores."""

import importlib
import inspect
import json
import pkgutil

import typer

import torchonset
from torchonset import cli
from torchonset.methods import METHODS

# What the manual names. None stands for the module's `__all__`.
PUBLIC = {
    "torchonset": None,
    "torchonset.features": None,
    "torchonset.evaluation": None,
    "torchonset.train": None,
    "torchonset.corpus": ["detect_many", "FileResult", "analyse_file", "file_frames"],
    "torchonset.fusion.decision": ["DecisionFusion"],
    "torchonset.io.annotations": ["read_onsets", "read_labels", "write_labels", "Labels", "find_annotation"],
    "torchonset.io.audio": ["load_audio", "audio_info", "AudioReader", "conform"],
    "torchonset.io.formats": ["render_onsets", "FORMATS"],
    "torchonset.io.selection": ["Selection"],
    "torchonset.plot": ["plot_onsets"],
}


def arguments(function):
    """Name -> [its position, or None for a keyword; whether it is required; its default, if plain]."""
    found = {}
    for position, (name, parameter) in enumerate(inspect.signature(function).parameters.items()):
        if parameter.kind not in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL):
            default = parameter.default if isinstance(parameter.default, int | float | str) else None
            keyword = parameter.kind is parameter.KEYWORD_ONLY
            found[name] = [None if keyword else position, parameter.default is parameter.empty, default]
    return found


def callables(label, value):
    """A public name, and for a class its members too."""
    is_error = inspect.isclass(value) and issubclass(value, Exception)
    yield label, arguments(value) if callable(value) and not is_error else {}
    for base in value.__mro__ if inspect.isclass(value) else ():
        members = vars(base).keys() | vars(base).get("__dataclass_fields__", {}).keys()
        for name in sorted(members) if base.__module__.startswith("torchonset") else ():
            if name[0] != "_":
                member = getattr(value, name, None)
                yield f"{label}.{name}", arguments(member) if inspect.isfunction(member) else {}


def commands(label, command):
    """Like `arguments`, for each flag of a command and of those under it."""
    places = [each for each in command.params if each.param_type_name == "argument"]
    found = {f"argument {at}": [at, each.required, None] for at, each in enumerate(places)}
    for each in command.params:
        for flag in (*each.opts, *each.secondary_opts) if each not in places else ():
            found[flag] = [
                None,
                each.required,
                each.default if isinstance(each.default, int | float | str) else None,
            ]
    yield label, found
    for name, under in getattr(command, "commands", {}).items():
        yield from commands(f"{label} {name}", under)


def describe():
    calls = dict(commands("torchonset", typer.main.get_command(cli._build_app(cli.COMMANDS))))
    calls |= {f"method {name}": arguments(method.build) for name, method in METHODS.items()}
    for path, names in PUBLIC.items():
        module = importlib.import_module(path)
        for name in names or module.__all__:
            calls |= dict(callables(f"{path}.{name}", getattr(module, name)))
    return calls


if __name__ == "__main__":
    modules = [module.name for module in pkgutil.walk_packages(torchonset.__path__, "torchonset.")]
    lines = [f"{json.dumps(name)}: {json.dumps(found)}" for name, found in describe().items()]
    print(f'{{"modules": {json.dumps(modules)},\n"calls": {{', ",\n".join(lines), "}}", sep="\n")
