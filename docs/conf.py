"""Settings of the manual's site. Build it with: sphinx-build -W docs docs/_build

The pages are plain Markdown, so that they also read well on GitHub. What only Sphinx understands is added here.
"""

import re
from pathlib import Path
from typing import Any

from sleepzoo import __version__

project = "sleepzoo"
release = __version__
exclude_patterns = ["_build"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

html_theme = "furo"
html_title = f"sleepzoo {release}"
html_show_copyright = False
# An indented block is a shell command, and must not be coloured as Python.
highlight_language = "text"
# Smart quotes would turn the two hyphens of a flag into a dash.
smartquotes = False
# Give headings the same anchors as GitHub does, so that one link works in both places.
myst_heading_anchors = 4

default_role = "py:obj"
autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_typehints = "none"
autodoc_preserve_defaults = True
napoleon_google_docstring = False
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"


def with_sidebar(index: str) -> str:
    """Add a table of contents for each section of index.md, with the pages that the section is first to link."""
    listed: set[str] = set()
    for section in index.split("\n## ")[1:]:
        pages = [page for page in dict.fromkeys(re.findall(r"\]\(([\w-]+)\.md\)", section)) if page not in listed]
        listed.update(pages)
        index += toctree(pages, f":caption: {section.splitlines()[0]}")
    return index


def with_reference(api: str) -> str:
    """Link each name in the tables of api.md to its docstring, and add the pages that hold the docstrings."""
    lines, module = [], ""
    for line in api.splitlines():
        if heading := re.fullmatch(r"## `(.+)`", line):
            module = heading[1]
        if names := re.match(r"\| `[^|]+", line):
            line = re.sub(r"`(\w+)`", rf"{{py:obj}}`~{module}.\1`", names[0]) + line[names.end() :]
        lines.append(line)
    pages = sorted(f"api/{path.stem}" for path in Path(__file__).parent.glob("api/*.rst"))
    return "\n".join(lines) + "\n" + toctree(pages)


def toctree(pages: list[str], *options: str) -> str:
    return "\n".join(["", "```{toctree}", ":hidden:", *options, "", *pages, "```", ""])


def extend_page(_: Any, name: str, source: list[str]) -> None:
    if extend := {"index": with_sidebar, "api": with_reference}.get(name):
        source[0] = extend(source[0])


def setup(app: Any) -> None:
    app.connect("source-read", extend_page)
