import runpy
from pathlib import Path

CHECKOUT = Path(__file__).parents[1]


def test_the_docs_list_the_settings_that_the_code_has():
    filled = runpy.run_path(str(CHECKOUT / "tools" / "settings_tables.py"))["filled"]
    pages = {path.name: path.read_text() for path in (CHECKOUT / "docs").glob("*.md")}
    assert "| `map_frame` | `map` |" in pages["ros.md"]
    for name, text in pages.items():
        assert filled(text) == text, f"{name} is out of date; run `make docs`"
