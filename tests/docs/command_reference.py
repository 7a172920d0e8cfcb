"""Prints docs/commands.md from the help texts: python tests/docs/command_reference.py > docs/commands.md"""

import inspect

import typer

from torchonset.cli import COMMANDS, _build_app

INTRODUCTION = """# Commands

Data goes to stdout, and messages to stderr. The exit status is 0 if all was done, 1 if some input failed,
and 2 for wrong usage. This page is generated from the texts of `--help`.
"""


def commands(group=None, words=()):
    """Each command that can be run, with the words that name it."""
    members = (group or typer.main.get_command(_build_app(COMMANDS))).commands
    for name in members if group else COMMANDS:
        if hasattr(members[name], "commands"):
            yield from commands(members[name], (*words, name))
        else:
            yield (*words, name), members[name]


def _row(parameter):
    is_option = parameter.param_type_name == "option"
    names = ", ".join(sorted([*parameter.opts, *parameter.secondary_opts], key=len)) if is_option else ""
    takes_value = not getattr(parameter, "is_flag", False)
    value = (parameter.metavar or ("VALUE" if is_option else parameter.name.upper())) if takes_value else ""
    text = " ".join((parameter.help or "").split()).replace("|", r"\|")
    if takes_value and isinstance(parameter.default, str | int | float) and "[default" not in text:
        text += f" [default: {parameter.default}]"
    return f"| `{f'{names} {value}'.strip()}` | {text} |"


def _paragraph(text):
    # Click's mark for lines that must not be wrapped.
    return f"```text{text[1:]}\n```" if text.startswith("\b") else text


def reference():
    sections = [INTRODUCTION]
    for words, command in commands():
        paragraphs = [_paragraph(text) for text in inspect.cleandoc(command.help).split("\n\n")]
        if rows := [_row(each) for each in command.params if not each.hidden]:
            paragraphs.append("\n".join(["| | |", "|---|---|", *rows]))
        sections.append("\n\n".join([f"## {' '.join(words)}", *paragraphs]) + "\n")
    return "\n".join(sections)


if __name__ == "__main__":
    print(reference(), end="")
