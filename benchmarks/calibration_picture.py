"""Draw docs/calibration.png from the small-sample table in docs/calibration.md."""

import re
from pathlib import Path

from matplotlib.figure import Figure

DOCS = Path(__file__).parents[1] / "docs"
# Model, costs, arms and spread, then the cost increment's coverage by both methods.
ROW = r"^\| ([\w-]+) \| ([a-z, ]+) \| (\d+ and \d+) \| ([\d.]+) \| ([\d.]+) → \**([\d.]+)"

if __name__ == "__main__":
    found = re.findall(ROW, (DOCS / "calibration.md").read_text(encoding="utf-8"), flags=re.M)
    rows = sorted((row for row in found if row[0] == "SUR"), key=lambda row: float(row[4]))
    names = [f"{costs}; {arms}; spread {spread}" for _, costs, arms, spread, *_ in rows]
    default, small = ([float(row[place]) for row in rows] for place in (4, 5))
    figure = Figure(figsize=(7.5, 4.8), layout="constrained")
    ax = figure.subplots()
    ax.axvline(95, color="0.3", linewidth=1)
    ax.axvline(93.5, color="0.3", linewidth=1, linestyle=":", label="Target")
    ax.hlines(names, default, small, color="0.75", zorder=1)
    ax.plot(default, names, "o", color="#D55E00", markerfacecolor="white", label="Default")
    ax.plot(small, names, "o", color="#0072B2", label="Small-sample")
    ax.set(xlabel="Coverage of the 95% interval for the cost increment (%)")
    ax.set(ylabel="Simulated costs; patients in the two arms")
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False, loc="upper left")
    figure.savefig(DOCS / "calibration.png", dpi=100)
