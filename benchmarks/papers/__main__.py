"""Measure the rule-based methods beside their papers, and rewrite the tables of papers.md and methods.md."""

import re
from pathlib import Path

import support

# isort: split
from papers import defaults, printed, scoring

PAGES = [Path(__file__).parents[2] / "docs" / name for name in ("papers.md", "methods.md")]
PARTS = {
    name.removesuffix("_tables"): part
    for module in (printed, defaults)
    for name, part in vars(module).items()
    if name.endswith("_tables")
}


def markdown(headings: list[str], rows: list[list[object]]) -> str:
    cells = [[printed.figure(cell) if isinstance(cell, float) else str(cell) for cell in row] for row in rows]
    lines = ["| " + " | ".join(row) + " |\n" for row in [headings, *cells]]
    return lines[0] + "|---" * len(headings) + "|\n" + "".join(lines[1:])


def rewrite(name: str, table: str) -> None:
    """Put `table` under the comment that names it, if a page has one. Other tables are only printed."""
    mark = f"<!-- table: {name} -->\n"
    for page in PAGES:
        before, found, after = page.read_text("utf-8").partition(mark)
        if found:
            page.write_text(before + mark + table + re.sub(r"\A(\|.*\n)*", "", after), "utf-8")


if __name__ == "__main__":
    parser = support.parser(__doc__, PARTS)
    parser.add_argument(
        "--cache", type=Path, help="a folder that keeps features for the next run; empty it when they change"
    )
    arguments = parser.parse_args()
    if arguments.cache:
        arguments.cache.mkdir(parents=True, exist_ok=True)
        scoring.folder = arguments.cache
    for part in arguments.only:
        for name, headings, rows in PARTS[part](arguments.data):
            table = markdown(headings, rows)
            print(f"{name}\n\n{table}", flush=True)
            rewrite(name, table)
