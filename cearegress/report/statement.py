"""The result in a few sentences, in the user's units."""

import math
from typing import Any

import numpy as np
import pandas as pd

from cearegress._arrays import Array
from cearegress.decision.arm_means import ArmMeans
from cearegress.inference.confidence_set import WHOLE_LINE
from cearegress.report.sections import unit_of
from cearegress.report.standard_results import interval_word
from cearegress.report.wording import Wording, capital, percent, ratio, set_in_words, span

_VERDICTS = {
    "dominant": "was dominant: it cost no more, and was no less effective",
    "dominated": "was dominated: it cost no less, and was no more effective",
    "no difference": "did not differ in cost or effect",
}


def statement(
    means: ArmMeans, frame: pd.DataFrame, wtp: Array, alpha: float, wording: Wording
) -> list[str]:
    """A paragraph for each comparison in a standard table, and one on which arm is best."""
    records = np.array(frame.to_dict("records")).reshape(len(means.arms), len(wtp))
    units, paragraphs = wording.units, []
    for arm, rows in zip(means.arms[1:], records[1:], strict=True):
        first, level = rows[0], f"{interval_word(means, alpha)} interval"
        cost = _estimate(first, "delta_cost", wording.amount, f"{level} ")
        effect = _estimate(first, "delta_effect", wording.effect)
        sentences = [
            f"Comparing {arm} with {means.arms[0]}, the difference in mean cost per "
            f"{unit_of(means)} was {cost}, and in {units.gained} {effect}.",
            *_ratio_sentences(str(arm), first, wording, interval_word(means, alpha)),
        ]
        for value, row in zip(wtp, rows, strict=True):
            chance = f", and the probability that {arm} is cost-effective was "
            chance = (chance + percent(row["probability"])) * (len(records) == 2)
            net = _estimate(row, "inb", wording.amount)
            sentences.append(
                f"At {units.threshold(value)}, the incremental net benefit was {net}{chance}."
            )
        paragraphs.append(" ".join(sentences))
    if len(records) > 2:
        sentences = []
        for value, rows in zip(wtp, records.T, strict=True):
            best = int(np.argmax([0, *(row["inb"] for row in rows[1:])]))
            sentences.append(
                f"At {units.threshold(value)}, {means.arms[best]} had the highest net benefit, and "
                f"its probability of being best was {percent(rows[best]['probability'])}."
            )
        paragraphs.append(" ".join(sentences))
    return paragraphs


def _estimate(row: Any, key: str, number: Any, level: str = "") -> str:
    return f"{number(row[key])} ({level}{span(number, row[f'{key}_lower'], row[f'{key}_upper'])})"


def _ratio_sentences(arm: str, row: Any, wording: Wording, level: str) -> list[str]:
    units, found, quadrant = wording.units, row["icer_set"], row["quadrant"]

    def amount(value: float) -> str:
        return units.amount(ratio(value))

    if quadrant in _VERDICTS:
        text = f"On these estimates {arm} {_VERDICTS[quadrant]}."
    else:
        text = f"The incremental cost-effectiveness ratio (ICER) was {amount(row['icer'])}"
        text += f" {units.per}"
        text += f" ({level} interval {set_in_words(found, amount)})." if found.is_bounded else "."
    if quadrant == "south-west":
        text += (
            f" {capital(arm)} was cheaper and less effective, so this is the saving for each one "
            "given up, and a higher ratio is better."
        )
    if found.is_bounded or math.isnan(found.lower):
        return [text]
    unclear = "The difference in effect is too uncertain for the ICER to have finite limits"
    if found == WHOLE_LINE:
        return [text, f"{unclear}: the data rule out no value of it."]
    return [text, f"{unclear}: the data allow values of {set_in_words(found, amount)}."]
