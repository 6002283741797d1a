"""What all plots share: colours, units, ticks and labels."""

import re
from dataclasses import dataclass
from typing import Any

from cearegress._optional import require
from cearegress.exceptions import CEAError
from cearegress.report.text_table import plain

# Okabe and Ito's colours, which people with any common colour blindness can tell apart.
_COLOURS = ("#000000", "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_DASHES = ((0, (5, 2)), "-", (0, (6, 2, 1, 2)), (0, (1, 1.5)), (0, (3, 1, 1, 1, 1, 1)))
_MARKERS = "so^DvPX"
GUIDE = {"color": "#666666", "linewidth": 0.8, "zorder": 1}


def text(label: Any) -> str:
    """A label that matplotlib prints as it is, without mathematics."""
    return plain(str(label)).replace("$", r"\$")


def look(position: int) -> dict[str, Any]:
    """A colour and a line style, so that a series also stands out in grey print."""
    return {"color": colour(position), "linestyle": _DASHES[position % len(_DASHES)]}


def colour(position: int) -> str:
    return _COLOURS[position % len(_COLOURS)]


def marker(position: int) -> str:
    return _MARKERS[position % len(_MARKERS)]


@dataclass(frozen=True)
class Units:
    """The user's currency and unit of effect; either may be unknown."""

    currency: str | None = None
    effect: str | None = None

    def of_money(self, name: str) -> str:
        return f"{name} ({self.currency})" if self.currency else name

    def of_effect(self, name: str) -> str:
        return f"{name} ({self.effect})" if self.effect else name

    @property
    def per_effect(self) -> str:
        unit = re.sub(r"(?<=QALY|DALY|year)s$", "", self.effect or "unit of effect")
        return f"{self.currency or ''} per {unit}".strip()

    def threshold(self, wtp: float) -> str:
        """A willingness to pay, with a currency's sign before it or its code after it."""
        currency = self.currency or ""
        amount = f"{wtp:,.12g} {currency}" if currency.isalpha() else f"{currency}{wtp:,.12g}"
        return f"{amount} {Units(None, self.effect).per_effect}"


def axes(ax: Any, height: float = 4.2) -> Any:
    """The user's axes, or new ones."""
    if ax is None:
        ax = require("matplotlib.pyplot").subplots(figsize=(6.4, height), layout="constrained")[1]
    if not hasattr(ax, "plot"):
        raise CEAError(f"ax must be one matplotlib Axes, not {type(ax).__name__}. Try ax[0].")
    return ax


def _separated(axis: Any) -> None:
    def formatted(value: float, _: object) -> str:
        ticks = axis.get_majorticklocs()
        decimals = max(len(f"{tick:.9f}".rstrip("0").partition(".")[2]) for tick in ticks)
        return f"{value:z,.{decimals}f}".replace("-", "\N{MINUS SIGN}")

    axis.set_major_formatter(formatted)


def finish(
    ax: Any, xlabel: str, ylabel: str | None, legend: list[tuple[Any, Any]] | None = None
) -> Any:
    """Label the axes, separate thousands, and put any legend below, where it hides nothing."""
    ax.set_xlabel(text(xlabel))
    _separated(ax.xaxis)
    ax.locator_params(axis="x", nbins=6)
    if ylabel is not None:
        ax.set_ylabel(text(ylabel))
        _separated(ax.yaxis)
    ax.spines[["top", "right"]].set_visible(False)
    if legend:
        labels = [text(label) for _, label in legend]
        columns = max(1, min(len(labels), 76 // (max(map(len, labels)) + 9)))
        box = ax.legend(
            [handle for handle, _ in legend],
            [" "] * len(labels),
            frameon=False,
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            borderaxespad=4,
            ncols=columns,
            fontsize="small",
        )
        # Set afterwards, since matplotlib drops a label that starts with an underscore.
        for item, label in zip(box.get_texts(), labels, strict=True):
            item.set_text(label)
    return ax
