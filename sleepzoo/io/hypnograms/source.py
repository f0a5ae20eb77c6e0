"""A file to be read, and what a format is."""

import json
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sleepzoo.domain.errors import SleepzooError
from sleepzoo.io.hypnograms.choices import Choices
from sleepzoo.io.hypnograms.scoring import Scoring
from sleepzoo.io.recordings import first_bytes
from sleepzoo.io.text import decode, read_text

if TYPE_CHECKING:
    from xml.etree.ElementTree import Element

MAX_ITEMS = 2_000_000


@dataclass(frozen=True)
class Source:
    """A file as bytes, text, XML or JSON. Each is made once, when a format first asks for it."""

    path: Path
    # One table of a workbook or a MATLAB file, as lines of cells with tabs between them.
    table: str | None = None

    @cached_property
    def head(self) -> bytes:
        return first_bytes(self.path, 4096)

    @cached_property
    def text(self) -> str:
        if self.table is not None:
            return self.table
        if sum(ord(char) < 9 for char in decode(self.head)) > 8:
            raise SleepzooError("it is not a hypnogram: it is not text, EDF+, a workbook or a MATLAB file.")
        if not (text := read_text(self.path)).strip():
            raise SleepzooError("it is empty.")
        return text

    @cached_property
    def xml(self) -> "Element | None":
        """The root, with tags in lower case and without namespaces. None if the text is not meant as XML."""
        text = self.text.lstrip()
        # A table's title may be in angle brackets too.
        if not text.startswith(("<?", "<!")) and not (text.startswith("<") and ("</" in text or "/>" in text)):
            return None
        _check_count(text.count("<"), "tags")
        from defusedxml import DefusedXmlException, ElementTree

        try:
            root = ElementTree.fromstring(re.sub(r"^<\?xml[^>]*>", "", text))
        except DefusedXmlException as error:
            raise SleepzooError("it declares XML entities, which are never expanded.") from error
        except (ElementTree.ParseError, ValueError) as error:
            raise SleepzooError(f"it is not well-formed XML ({error}).") from error
        for element in root.iter():
            element.tag, element.text = element.tag.rpartition("}")[2].lower(), (element.text or "").strip()
        return root

    @cached_property
    def json(self) -> Any:
        """A list or a dictionary. None if the text is not meant as JSON."""
        text = self.text.lstrip()
        is_title = re.match(r'[\[{][^\[\]{}"\n]*[\]}][^\n]*\n\s*\S', text)
        return parse_json(text) if text.startswith(("[", "{")) and not is_title else None


@dataclass(frozen=True)
class Format:
    name: str
    # Must rely on something definite, such as a signature or a root element, and never on how the values look.
    recognises: Callable[[Source], object]
    read: Callable[[Source, Choices], Scoring]


def parse_json(text: str, subject: str = "it") -> Any:
    _check_count(sum(map(text.count, ",[{")), "values")
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise SleepzooError(f"{subject} is not valid JSON ({error}).") from error


def _check_count(count: int, items: str) -> None:
    if count > MAX_ITEMS:
        raise SleepzooError(f"it holds more than the limit of {MAX_ITEMS:,} {items}.")
