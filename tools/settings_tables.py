"""Fill the docs' tables of settings from the code.

A table stands between `<!-- settings: MODULE.CLASS ... -->` and `<!-- end -->`. An item `-PREFIX`
leaves out the settings whose names start with it.
"""

import pkgutil
import re
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"
_TABLE = re.compile(r"(<!-- settings: ([^>]*) -->\n).*?(<!-- end -->)", re.DOTALL)


def shown(value: object) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(map(shown, value))}]"
    return str(value).lower() if isinstance(value, bool) else str(value)


def table(items: list[str]) -> str:
    left_out = tuple(item[1:] for item in items if item.startswith("-"))
    groups = [pkgutil.resolve_name(item)() for item in items if not item.startswith("-")]
    rows = ["| name | default | meaning |", "|---|---|---|"]
    for group in groups:
        for name, value, rule in group.parameters():
            if not name.startswith(left_out):
                default = f"`{shown(value)}`" if value != "" else ""
                rows.append(f"| `{name}` | {default} | {rule.description} |")
    return "\n".join(rows) + "\n"


def filled(page: str) -> str:
    return _TABLE.sub(lambda match: f"{match[1]}{table(match[2].split())}{match[3]}", page)


if __name__ == "__main__":
    for path in DOCS.glob("*.md"):
        if (text := filled(path.read_text())) != path.read_text():
            path.write_text(text)
