"""A small drawing surface over Pillow. Importing matplotlib alone would take longer than staging a night."""

import importlib.util
import io
from collections.abc import Iterable
from functools import cache
from itertools import pairwise
from pathlib import Path

from PIL import Image, ImageColor, ImageDraw, ImageFont

from sleepzoo.domain.pictures import ACCENT, INK

# Lengths are in hundredths of an inch, and each is two pixels: 200 dots an inch, which is enough for print.
SCALE = 2
Point = tuple[float, float]


class Canvas:
    def __init__(self, width: float, height: float) -> None:
        self._image = Image.new("RGB", (_pixels(width), _pixels(height)), "white")
        self._draw = ImageDraw.Draw(self._image)

    def line(self, points: Iterable[Point], colour: str = INK) -> None:
        """Draw a line whose parts all run across or down, and so need no smoothing."""
        corners = [(_pixels(x), _pixels(y)) for x, y in points]
        for (x0, y0), (x1, y1) in pairwise(corners):
            self._draw.rectangle((min(x0, x1) - 1, min(y0, y1) - 1, max(x0, x1), max(y0, y1)), colour)

    def box(self, left: float, top: float, right: float, bottom: float, colour: str) -> None:
        """Fill a rectangle, at least a pixel wide so that a single epoch never vanishes."""
        first = _pixels(left)
        self._draw.rectangle((first, _pixels(top), max(_pixels(right) - 1, first), _pixels(bottom) - 1), colour)

    def picture(self, image: Image.Image, left: float, top: float, right: float, bottom: float) -> None:
        """Stretch an image with one column for each epoch over a rectangle."""
        width, height = _pixels(right) - _pixels(left), _pixels(bottom) - _pixels(top)
        # Smooth from row to row, but keep the edges between epochs. BOX averages epochs that share a pixel.
        image = image.resize((image.width, height), Image.Resampling.BILINEAR)
        self._image.paste(image.resize((width, height), Image.Resampling.BOX), (_pixels(left), _pixels(top)))

    def text(self, x: float, y: float, text: str, size: float = 13, anchor: str = "lm") -> None:
        """`anchor` is Pillow's: l, m or r for across, and then m for the middle of the line."""
        self._draw.text((_pixels(x), _pixels(y)), text, INK, _font(size), anchor)

    def text_width(self, text: str, size: float = 13) -> float:
        return _font(size).getlength(text) / SCALE

    def fitted(self, text: str, width: float, size: float) -> str:
        """Put the text on one line, shortened if it is wider than `width`."""
        shown = whole = " ".join(text.split())[:200]
        while shown and self.text_width(shown, size) > width:
            whole = whole[:-1]
            shown = whole and f"{whole}…"
        return shown

    def as_png(self) -> bytes:
        return png_of(self._image)


def png_of(image: Image.Image) -> bytes:
    buffer = io.BytesIO()
    # Harder compression takes several times as long, and saves little on a spectrogram.
    image.save(buffer, "PNG", compress_level=2, dpi=(100 * SCALE, 100 * SCALE))
    return buffer.getvalue()


def with_banner(image: Image.Image, text: str) -> bytes | None:
    """Add a strip of text above a picture, as a PNG file. Return None if it has one already."""
    if image.convert("RGB").getpixel((0, 0)) == ImageColor.getrgb(ACCENT):
        return None
    height = _pixels(28)
    marked = Image.new("RGB", (image.width, height + image.height), ACCENT)
    marked.paste(image, (0, height))
    ImageDraw.Draw(marked).text((height // 2, height // 2), text, "white", _font(13), "lm")
    return png_of(marked)


def _pixels(length: float) -> int:
    return round(length * SCALE)


@cache
def _font(size: float) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    """Load matplotlib's DejaVu Sans without importing matplotlib, or else Pillow's own font."""
    package = importlib.util.find_spec("matplotlib")
    if package and package.origin:
        path = Path(package.origin).parent / "mpl-data" / "fonts" / "ttf" / "DejaVuSans.ttf"
        if path.is_file():
            return ImageFont.truetype(str(path), _pixels(size), layout_engine=ImageFont.Layout.BASIC)
    return ImageFont.load_default(_pixels(size))
