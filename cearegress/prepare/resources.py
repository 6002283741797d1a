"""Costs from the quantities that patients used, and a table of unit costs."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cearegress._arguments import as_list, check_number, listing, strict_keywords, suggestion
from cearegress._arrays import Array
from cearegress.data.columns import as_labels, levels_of, read_numbers
from cearegress.data.rows import as_frame
from cearegress.exceptions import CEAError, DataError
from cearegress.io.labels import value_codes
from cearegress.io.lookup import get_column

_COLUMNS = ("item", "price", "category", "year", "arm")


def arm_named(name: Any, column: pd.Series) -> Hashable | None:
    """The arm that a label, a file's code, or the text of either stands for; None if none does."""
    levels, codes = levels_of(as_labels(column)), value_codes(column)
    number = pd.to_numeric(name, errors="coerce") if isinstance(name, str) else name
    for matches in (
        lambda level: level == name,
        lambda level: level == number or str(level) == str(name),
        lambda level: isinstance(level, bool) and str(level).casefold() == str(name).casefold(),
        lambda level: level in codes and codes[level] in (name, number),
    ):
        for level in filter(matches, levels):
            return level
    return None


def unit_cost_table(unit_costs: Any, price_year: Any = None, index: Any = None) -> pd.DataFrame:
    """The unit costs as a checked table, with ``price`` in the money of ``price_year``."""
    if isinstance(unit_costs, Mapping | pd.Series):
        unit_costs = pd.DataFrame([*unit_costs.items()], columns=["item", "price"])
    if not isinstance(unit_costs, pd.DataFrame) or not {"item", "price"} <= {*unit_costs.columns}:
        raise CEAError(
            "unit_costs must be a table with the columns 'item' and 'price', or a dict of prices."
        )
    for name in unit_costs.columns:
        if name not in _COLUMNS and str(name).strip().casefold() in _COLUMNS:
            raise CEAError(
                f"Rename the unit costs' column {name!r} to {name.strip().casefold()!r}."
            )
    table = unit_costs.reindex(columns=_COLUMNS).astype(object).reset_index(drop=True)
    prices, years = read_numbers(table["price"]), read_numbers(table["year"])
    if (negative := prices < 0).any():
        raise DataError(
            f"The price of {table['item'][negative].iloc[0]!r} is negative. Correct it."
        )
    stated = np.unique(years[~np.isnan(years)]).tolist()
    if price_year is None and (len(stated) > 1 or index is not None):
        raise CEAError(
            "Give price_year, the year in whose money to state the costs, with an index for each "
            f"year of the unit costs{f' ({listing(map(int, stated))})' * bool(stated)}."
        )
    if index is not None and not stated:
        raise CEAError("index has no effect, since the unit costs have no column 'year'. Add it.")
    for year in stated if price_year is not None else ():
        if year != check_number("price_year", price_year):
            prices[years == year] *= _index_at(index, price_year) / _index_at(index, year)
    return table.assign(price=prices)


def _index_at(index: Any, year: float) -> float:
    given = index.items() if isinstance(index, Mapping | pd.Series) else ()
    for key, value in given:
        if pd.to_numeric(key, errors="coerce") == year:
            if check_number(f"The index of {key}", value) <= 0:
                raise CEAError(f"The index of {key} must be above zero, not {value!r}.")
            return float(value)
    raise CEAError(
        f"The price index has no value for {year:g}. Give its level in every year that is used, as "
        "in index={2022: 100, 2024: 109.3}."
    )


def prices_of(item: Hashable, table: pd.DataFrame, arms: pd.Series | None, rows: int) -> Array:
    """Each patient's price of an item. A row without an arm serves the arms that have none."""
    own = table[(table["item"] == item) & table["price"].notna()]
    if not len(own):
        raise DataError(
            f"The item {item!r} has no price.{suggestion(item, {*table['item']} - {item})} Add it "
            "to the unit costs, with a price of 0 if it is free."
        )
    if arms is None and own["arm"].notna().any():
        raise CEAError(f"The price of {item!r} differs by arm. Name the arm column as treatment=.")
    prices: dict[Hashable, float] = {}
    for name, price in zip(own["arm"], own["price"], strict=True):
        arm = None if arms is None or pd.isna(name) else arm_named(name, arms)
        if arms is not None and arm is None and not pd.isna(name):
            known = listing(levels_of(as_labels(arms)))
            raise DataError(f"{item!r} has a price for arm {name!r}, but the arms are {known}.")
        if arm in prices:
            raise DataError(f"The item {item!r} has two prices. Keep one, or give each its arm.")
        prices[arm] = price
    if arms is None or {*prices} == {None}:
        return np.full(rows, prices[None])
    labels = as_labels(arms)
    if lacking := [arm for arm in levels_of(labels) if not {arm, None} & {*prices}]:
        raise DataError(
            f"The item {item!r} has no price in arm {lacking[0]!r}. Add one, even if 0."
        )
    by_arm = [prices.get(arm, prices.get(None)) for arm in levels_of(labels)]
    return np.array([*by_arm, np.nan])[labels.codes]


@strict_keywords
def cost_resources(
    data: pd.DataFrame,
    quantities: Sequence[Hashable] | Mapping[Hashable, Any],
    unit_costs: pd.DataFrame | Mapping[Hashable, float],
    *,
    treatment: Hashable | None = None,
    price_year: int | None = None,
    index: Mapping[Any, float] | None = None,
) -> pd.DataFrame:
    """Multiply the quantities that patients used by their unit costs.

    Parameters
    ----------
    data : DataFrame
        A row for each patient, or for each visit. It is not changed.
    quantities : list of str, or dict
        The columns of quantities, each named as its item; or each item's column or columns.
    unit_costs : DataFrame or dict
        Each item's price; or a table with the columns ``item`` and ``price``, and optionally
        ``category``, ``year`` and ``arm``. A row without an arm serves the arms that have none.
        An item without a price is an error.
    treatment : str, optional
        The arm column, if prices differ by arm.
    price_year : int, optional
        The year in whose money to state the costs. A price without a year is taken to be in it.
    index : dict, optional
        The level of your price index in that year, and in each year of the unit costs.

    Returns
    -------
    DataFrame
        A column of costs for each category, or for each item that has none. A missing quantity
        makes its category's cost missing; ``.sum(axis=1, skipna=False)`` keeps that in the total.

    Examples
    --------
    >>> import pandas as pd
    >>> import cearegress as cea
    >>> used = pd.DataFrame({"gp": [2, 0], "nurse": [1, None], "nights": [0, 3]})
    >>> prices = pd.DataFrame({
    ...     "item": ["gp", "nurse", "nights"], "price": [40, 15, 500], "year": [2024, 2024, 2022],
    ...     "category": ["community", "community", "hospital"],
    ... })
    >>> cea.cost_resources(used, [*used], prices, price_year=2024, index={2022: 100, 2024: 110})
       community  hospital
    0       95.0       0.0
    1        NaN    1650.0
    """
    data, table = as_frame(data), unit_cost_table(unit_costs, price_year, index)
    items = quantities if isinstance(quantities, Mapping) else {x: x for x in as_list(quantities)}
    if not items:
        raise CEAError("quantities is empty. Name the columns of resource use.")
    arms = None if treatment is None else get_column(data, treatment)
    costs: dict[Hashable, Any] = {}
    for item, columns in items.items():
        prices = prices_of(item, table, arms, len(data))
        categories = table.loc[table["item"] == item, "category"].dropna().unique().tolist()
        if len(categories) > 1:
            raise DataError(f"The item {item!r} is in the categories {listing(categories)}.")
        key = categories[0] if categories else item
        for name in as_list(columns):
            costs[key] = costs.get(key, 0.0) + prices * read_quantities(data, name)
    return pd.DataFrame(costs, index=data.index)


def read_quantities(data: pd.DataFrame, name: Hashable) -> Array:
    """A column of amounts used, which cannot be negative."""
    used = read_numbers(get_column(data, name))
    if (negative := used < 0).any():
        raise DataError(
            f"Column {name!r} holds the quantity {used[negative][0]:g} in row "
            f"{listing([data.index[negative.argmax()]])}. If that marks a missing value, blank it."
        )
    return used
