"""What all plots share: colours, units, ticks and labels."""

import re
import textwrap
from dataclasses import dataclass, field
from typing import Any

from cearegress._optional import require
from cearegress.exceptions import CEAError
from cearegress.report.text_table import plain

# Okabe and Ito's colours, which people with any common colour blindness can tell apart.
_COLOURS = ("#000000", "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_DASHES = ((0, (5, 2)), "-", (0, (6, 2, 1, 2)), (0, (1, 1.5)), (0, (3, 1, 1, 1, 1, 1)))
_MARKERS = "so^DvPX"
_DRAWN = "_cearegress_drawn"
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


def wrapped(label: Any) -> str:
    """A row's label, on as many lines as leave room for the plot."""
    return textwrap.fill(text(label), 34)


@dataclass(frozen=True)
class Units:
    """The user's currency and unit of effect; either may be unknown.

    If less of the outcome is better, the effect is how much of it is ``avoided``.
    """

    currency: str | None = None
    effect: str | None = None
    avoided: bool = False

    @property
    def gained(self) -> str:
        """What an increment in effect is of, in a sentence."""
        return f"{self.effect or 'units'} avoided" if self.avoided else self.effect or "effect"

    @property
    def heading(self) -> str:
        """The same, at the top of a column."""
        return self.gained[:1].upper() + self.gained[1:]

    @property
    def mean_effect(self) -> str:
        """The name of an arm's own mean, before any negation."""
        return Units(None, self.effect).of_effect("Mean outcome" if self.avoided else "Mean effect")

    def of_money(self, name: str) -> str:
        return f"{name} ({self.currency})" if self.currency else name

    def in_money(self, name: str) -> str:
        """`of_money` for a heading that has brackets of its own."""
        return f"{name}, {self.currency}" if self.currency else name

    def of_effect(self, name: str) -> str:
        return f"{name} ({self.gained})" if self.effect or self.avoided else name

    @property
    def per(self) -> str:
        """Such as "per QALY"."""
        one = re.sub(r"(?<=\w[^\Wsui])s$", "", self.effect) if self.effect else None
        return f"per {one or 'unit'} avoided" if self.avoided else f"per {one or 'unit of effect'}"

    @property
    def per_effect(self) -> str:
        return f"{self.currency or ''} {self.per}".strip()

    def amount(self, number: str) -> str:
        """A formatted number, with a currency's sign before it or its code after it."""
        currency, digits = self.currency or "", number.removeprefix("-")
        if not digits[:1].isdigit():
            return number
        return (
            f"{number} {currency}"
            if currency.isalpha()
            else f"{'-' * (digits != number)}{currency}{digits}"
        )

    def threshold(self, wtp: float) -> str:
        """A willingness to pay."""
        return f"{self.amount(f'{wtp:,.12g}')} {self.per}"

    def net_benefit_at(self, wtp: float) -> str:
        """The label of an axis of net benefit."""
        return f"{self.of_money('Incremental net benefit')} at {self.threshold(wtp)}"


@dataclass(frozen=True)
class Look:
    """The user's label and styles for one call of a plot."""

    label: str | None = None
    color: Any = None
    linestyle: Any = None
    linewidth: float | None = None
    marker: Any = None


@dataclass
class _Drawn:
    """What earlier calls have put on some axes."""

    calls: int = 0
    series: int = 0
    entries: list[tuple[Any, str]] = field(default_factory=list)
    guides: dict[str, Any] = field(default_factory=dict)


class Pen:
    """Draws one call's series, in styles and under names that earlier calls have not used."""

    def __init__(self, ax: Any, chosen: Look, height: float = 4.2) -> None:
        self.ax, self._chosen = axes(ax, height), chosen
        if not (self.ax.has_data() and hasattr(self.ax, _DRAWN)):
            setattr(self.ax, _DRAWN, _Drawn())
        self._drawn: _Drawn = getattr(self.ax, _DRAWN)
        self._entries: list[tuple[Any, str]] = []
        self.earlier, self.is_first = self._drawn.series, not self._drawn.calls
        # How far to move rows that would otherwise hide an earlier call's.
        self.nudge = 0.15 * self._drawn.calls

    def line(self, series: int) -> dict[str, Any]:
        """The keywords of a line."""
        given = {k: v for k, v in vars(self._chosen).items() if v is not None and k != "label"}
        return look(series + self.earlier) | given

    def colour(self, series: int) -> Any:
        return self.line(series)["color"]

    def marker(self, series: int) -> Any:
        return self._chosen.marker or marker(series + self.earlier)

    def entry(self, handle: Any, name: str) -> None:
        """Put a series in the legend."""
        self._entries.append((handle, name))

    def guide(self, handle: Any, name: str) -> None:
        """Put a mark that calls may share, such as a threshold, in the legend."""
        self._drawn.guides.setdefault(name, handle)

    def finish(self, xlabel: str, ylabel: str | None) -> Any:
        """Label the axes, with a legend for this call and the earlier ones."""
        drawn, label = self._drawn, self._chosen.label
        drawn.calls += 1
        drawn.series += len(self._entries)
        for handle, name in self._entries:
            if label is not None:
                name = str(label) if len(self._entries) == 1 else f"{label}: {name}"
            elif name in (own for _, own in drawn.entries):
                name = f"{name} ({drawn.calls})".strip()
            drawn.entries.append((handle, name))
        named = [(own, name or "(1)") for own, name in drawn.entries if name or drawn.calls > 1]
        guides = [(handle, name) for name, handle in drawn.guides.items()]
        return finish(self.ax, xlabel, ylabel, [*named, *guides])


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
        ax.set_ylabel(re.sub(r"(?<=.{20}) (?=at .{12})", "\n", text(ylabel), count=1))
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
