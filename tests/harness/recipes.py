"""The configurations in docs/recipes.md, as tests run them."""

import re
from pathlib import Path

_PAGE = Path(__file__).parents[2] / "docs/recipes.md"
_FREE_PORTS = '[server]\nlisten = "127.0.0.1:0"\n[admin]\nlisten = "127.0.0.1:0"\n'


def recipe(heading, changes):
    """Its text, with the test's own addresses and folders. Each must take the place of one."""
    section = _PAGE.read_text().partition(f"## {heading}\n")[2]
    text = re.search(r"(?s)```toml\n(.*?)```", section)[1]
    for old, new in changes.items():
        assert old in text, old
        text = text.replace(old, str(new))
    return _FREE_PORTS + text
