"""Columns that a model needs beside its formulas, such as follow-up times or centres."""

from dataclasses import dataclass, field, fields
from typing import Any

from cearegress._arrays import Array

_SENTENCE = "sentence"


@dataclass(frozen=True)
class Further:
    """The base of a record with one field for each of a model's further columns.

    Fill it with column names for `sample_from_formula`, or with vectors for `sample_from_arrays`.
    The sample's ``patients.further`` is the same record with the analysed patients' values. A row
    that lacks one of them is dropped like any incomplete row, unless the field is `WithGaps`.

    Examples
    --------
    >>> @dataclass(frozen=True)
    ... class Assignment(Further):
    ...     assigned: object = role("Patients were randomised to {}.")
    >>> Assignment("arm").sentences()
    ['Patients were randomised to arm.']
    """

    def given(self) -> dict[str, Any]:
        """The fields that are set."""
        values = {item.name: getattr(self, item.name) for item in fields(self)}
        return {name: value for name, value in values.items() if value is not None}

    def sentences(self) -> list[str]:
        """What the methods paragraph says of the named columns."""
        given = self.given()
        return [
            item.metadata[_SENTENCE].format(given[item.name])
            for item in fields(self)
            if item.name in given and _SENTENCE in item.metadata
        ]

    def swept(self, columns: Array) -> Array:
        """Design columns, less any part that the model fits without parameters."""
        return columns

    @property
    def groups(self) -> Any:
        """Each patient's group, if the model itself allows for patients who are not independent."""
        return None


def role(sentence: str) -> Any:
    """An optional field of a `Further` record.

    Parameters
    ----------
    sentence : str
        For the methods paragraph, with ``{}`` where the column's name goes.

    Examples
    --------
    >>> role("Centres were given by {}.").default is None
    True
    """
    return field(default=None, metadata={_SENTENCE: sentence})


@dataclass(frozen=True)
class WithGaps:
    """An array with a row for each row of the data, whose missing values drop nobody.

    Parameters
    ----------
    values : ndarray
        The array, with NaN where a value is missing.
    """

    values: Array


def split_further(weights: Any, further: Further | None) -> tuple[dict[str, Any], dict[str, Array]]:
    """The columns that must be complete, the weights among them, and the arrays that need not."""
    given = (further.given() if further else {}) | ({} if weights is None else {"weights": weights})
    gappy = {name: item.values for name, item in given.items() if isinstance(item, WithGaps)}
    return {name: item for name, item in given.items() if name not in gappy}, gappy
