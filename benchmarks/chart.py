"""The chart of quality against time. It is drawn from the page's tables, so the two agree."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from vtv_torch import pretrained_names

# Labels that would run into a neighbour to their right.
_ABOVE, _BELOW = ("gray", "color"), ("gray-real", "color-real")


def _draw(axes: Axes, section: str) -> None:
    _, method, table, *_ = section.split("\n\n")
    for line in table.splitlines()[2:]:
        name, db, ms, *_ = (cell.strip() for cell in line.strip("|").split("|"))
        color = "tab:red" if name in ("fixed", *pretrained_names()) else "dimgray"
        place, fill = (float(ms), float(db)), "white" if "published" in name else color
        axes.semilogx(*place, "o", color=color, markerfacecolor=fill)
        offset = (-14, 7) if name in _ABOVE else (3, -12) if name in _BELOW else (7, -3)
        label = name.partition(",")[0].partition(" (")[0]
        axes.annotate(label, place, offset, textcoords="offset points", color=color, fontsize=9)
    axes.set(xlabel="milliseconds per image, one CPU thread", title=method.partition(". ")[0])
    axes.set_xlim(right=axes.get_xlim()[1] * 3)
    axes.grid(alpha=0.25)


def chart(sections: list[str]) -> Figure:
    """One panel for each section, as `report.markdown` wrote it."""
    figure = Figure((5.2 * len(sections), 4.4), layout="constrained")
    for axes, section in zip(
        figure.subplots(1, len(sections), squeeze=False)[0], sections, strict=True
    ):
        _draw(axes, section)
    figure.supylabel("PSNR, dB", fontsize=10)
    figure.supxlabel("Red is vtv-torch. A hollow mark has a published PSNR.", fontsize=9)
    return figure
