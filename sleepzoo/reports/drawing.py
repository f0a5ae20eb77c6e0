"""What every picture shares. Figures are made without pyplot, so no window or global state is touched."""

import io

from matplotlib.figure import Figure

# From Okabe and Ito's palette, which stays distinct with any kind of colour blindness.
STAGE_COLOURS = ("#E69F00", "#56B4E9", "#0072B2", "#1B2A49", "#CC79A7")
INK, GREY, ACCENT = "#1B2A49", "#B8BEC6", "#D55E00"


def new_figure(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), layout="constrained")


def as_png(figure: Figure, dpi: int = 150) -> bytes:
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi, metadata={"Software": None})
    return buffer.getvalue()
