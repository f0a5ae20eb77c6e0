"""The picture of a night: hypnograms, probabilities and spectrogram on one time axis."""

from dataclasses import dataclass

import numpy as np
from PIL import Image, ImageColor

from sleepzoo.domain.hypnogram import Hypnogram, timeline_of
from sleepzoo.domain.pictures import ACCENT, PALE, ROWS, STAGE_COLOURS, staircases
from sleepzoo.domain.stages import REM, STAGES, UNSCORED, stretches_of
from sleepzoo.domain.timeline import Timeline
from sleepzoo.reports.canvas import SCALE, Canvas
from sleepzoo.reports.spectrogram import TOP_HERTZ

# In hundredths of an inch: the figure's widths for a page and for a phone, its margins, and its parts' heights.
WIDE, NARROW = 1000, 440
LEFT, RIGHT = 52, 24
TITLE, LEGEND, HYPNOGRAM, PROBABILITIES, SPECTROGRAM, TIME_AXIS = 34, 20, 120, 88, 132, 48
TITLE_SIZE, TICK = 14, 4


@dataclass(frozen=True)
class Panel:
    """One rectangle of the figure. Across, it spans the night."""

    canvas: Canvas
    timeline: Timeline
    left: float
    top: float
    right: float
    bottom: float

    def x(self, epoch: float) -> float:
        return self.left + (self.right - self.left) * epoch / self.timeline.epochs

    def y(self, share: float) -> float:
        """`share` is 0 at the top and 1 at the bottom."""
        return self.top + (self.bottom - self.top) * share

    def time_ticks(self) -> list[tuple[float, str]]:
        ticks = self.timeline.ticks(int((self.right - self.left) / 80))
        return [(self.x(self.timeline.share(seconds) * self.timeline.epochs), label) for seconds, label in ticks]

    def title(self, text: str, raised: float = 0) -> None:
        fitted = self.canvas.fitted(text, self.right - self.left, TITLE_SIZE)
        self.canvas.text(self.left, self.top - 13 - raised, fitted, TITLE_SIZE)

    def axes(self, labels: dict[str, float]) -> None:
        """Draw the left and bottom edges, with ticks. Each label of the left one has its share of the height."""
        self.canvas.line([(self.left, self.top), (self.left, self.bottom), (self.right, self.bottom)])
        for label, share in labels.items():
            self.canvas.line([(self.left - TICK, self.y(share)), (self.left, self.y(share))])
            self.canvas.text(self.left - 2 * TICK, self.y(share), label, anchor="rm")
        for x, _ in self.time_ticks():
            self.canvas.line([(x, self.bottom), (x, self.bottom + TICK)])

    def fill(self, image: Image.Image) -> None:
        self.canvas.picture(image, self.left, self.top, self.right, self.bottom)


def draw_night(
    hypnogram: Hypnogram, reference: Hypnogram | None, power: Image.Image, title: str, width: float = WIDE
) -> bytes:
    """Draw the figure as a PNG file. `power` is the spectrogram's image."""
    # A narrow figure has no room for the legend beside its title.
    legend = LEGEND if width < WIDE else 0
    # The space above each panel, and its height.
    layout = {"hypnogram": (TITLE, HYPNOGRAM)}
    if reference is not None:
        layout["reference"] = (TITLE, HYPNOGRAM)
    if hypnogram.probabilities is not None:
        layout["probabilities"] = (TITLE + legend, PROBABILITIES)
    layout["spectrogram"] = (TITLE, SPECTROGRAM)

    canvas = Canvas(width, sum(above + height for above, height in layout.values()) + TIME_AXIS)
    panels, bottom = {}, 0
    for name, (above, height) in layout.items():
        top, bottom = bottom + above, bottom + above + height
        panels[name] = Panel(canvas, timeline_of(hypnogram), LEFT, top, width - RIGHT, bottom)

    _hypnogram(panels["hypnogram"], hypnogram.codes, title)
    if reference is not None:
        _hypnogram(panels["reference"], reference.codes, "Reference (ticks mark disagreement)")
        _disagreements(panels["reference"], hypnogram.codes, reference.codes)
    if hypnogram.probabilities is not None:
        _probabilities(panels["probabilities"], hypnogram.probabilities)
        panels["probabilities"].title("Stage probability", raised=legend)
    _spectrogram(panels["spectrogram"], power)
    _time_axis(panels["spectrogram"])
    return canvas.as_png()


def _hypnogram(panel: Panel, codes: np.ndarray, title: str) -> None:
    # The rows leave a strip at the bottom, for the ticks of disagreement.
    shares = [(row + 0.5) / (len(ROWS) + 0.25) for row in range(len(ROWS))]
    for start, stop in stretches_of(codes == UNSCORED):
        panel.canvas.box(panel.x(start), panel.top, panel.x(stop), panel.bottom, PALE)
    for corners in staircases(codes):
        panel.canvas.line((panel.x(epoch), panel.y(shares[row])) for epoch, row in corners)
    middle = panel.y(shares[ROWS.index(REM)])
    for start, stop in stretches_of(codes == REM):
        panel.canvas.box(panel.x(start), middle - 5, panel.x(stop), middle + 5, STAGE_COLOURS[REM])
    panel.axes({STAGES[code]: share for code, share in zip(ROWS, shares, strict=True)})
    panel.title(title)


def _disagreements(panel: Panel, codes: np.ndarray, reference: np.ndarray) -> None:
    for start, stop in stretches_of((codes != reference) & (codes != UNSCORED) & (reference != UNSCORED)):
        panel.canvas.box(panel.x(start), panel.bottom - 9, panel.x(stop), panel.bottom - 1, ACCENT)


def _probabilities(panel: Panel, probabilities: np.ndarray) -> None:
    """Stack the stages from W at the bottom, each as tall as it is likely."""
    rows = PROBABILITIES * SCALE
    heights = ((np.arange(rows, 0, -1) - 0.5) / rows)[:, None]
    # A pixel takes the first stage whose stack reaches it. An epoch with no probabilities has no stack, and is grey.
    passed = np.zeros((rows, len(probabilities)), np.uint8)
    for stack in np.nan_to_num(probabilities).cumsum(1).T:
        passed += stack < heights
    palette = np.array([ImageColor.getrgb(colour) for colour in (*STAGE_COLOURS, PALE)], np.uint8)
    panel.fill(Image.fromarray(palette[passed]))
    panel.axes({"1": 0, "0": 1})

    right, middle = panel.right, panel.top - 13
    for stage, colour in reversed(list(zip(STAGES, STAGE_COLOURS, strict=True))):
        panel.canvas.text(right, middle, stage, 12, "rm")
        right -= panel.canvas.text_width(stage, 12) + 5
        panel.canvas.box(right - 12, middle - 5, right, middle + 5, colour)
        right -= 26


def _spectrogram(panel: Panel, power: Image.Image) -> None:
    panel.fill(power)
    panel.axes({f"{hertz} Hz": 1 - hertz / TOP_HERTZ for hertz in (0, 10, 20)})
    panel.title("EEG power (brighter is stronger)")


def _time_axis(panel: Panel) -> None:
    for x, label in panel.time_ticks():
        panel.canvas.text(x, panel.bottom + 15, label, anchor="mm")
    panel.canvas.text((panel.left + panel.right) / 2, panel.bottom + 35, panel.timeline.title, anchor="mm")
