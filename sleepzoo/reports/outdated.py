"""Marking a report or a picture whose stages have changed, where it is not made again at once."""

import io
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from sleepzoo.io.outputs import write_output

NOTICE = "Out of date: the stages or the lights have changed since this was made."
HEADING = b"<h1>Sleep report</h1>\n"


def is_report(page: Path) -> bool:
    return page.is_file() and HEADING in page.read_bytes()


def mark_as_outdated(paths: Iterable[Path]) -> None:
    """Add a notice to each report or PNG file that lacks it. Other files are left as they are."""
    for path in paths:
        if path.suffix in (".html", ".png") and path.is_file():
            content = path.read_bytes()
            marked = _marked_page(content) if path.suffix == ".html" else _marked_picture(content)
            if marked != content:
                write_output(path, marked)


def _marked_page(page: bytes) -> bytes:
    notice = f'<p class="notice"><strong>{NOTICE}</strong> To update it, run sleepzoo stage with --report.</p>\n'
    return page if NOTICE.encode() in page else page.replace(HEADING, HEADING + notice.encode(), 1)


def _marked_picture(png: bytes) -> bytes:
    from PIL import Image

    from sleepzoo.reports.canvas import with_banner

    with suppress(OSError):
        return with_banner(Image.open(io.BytesIO(png)), NOTICE) or png
    return png
