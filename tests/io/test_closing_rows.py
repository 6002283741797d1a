"""Rows that summarise one arm, and what a file keeps outside its columns."""

import io

import numpy as np
import pandas as pd
import pytest

import cearegress as cea


@pytest.fixture
def table():
    rng, rows = np.random.default_rng(1), np.arange(60)
    outcomes = {"cost": rng.gamma(4, 500, 60).round(2), "qaly": rng.beta(7, 3, 60).round(3)}
    return pd.DataFrame({"id": 3 * rows + 7, "arm": rows % 2, **outcomes})


@pytest.mark.parametrize(
    ("label", "statistic"), [("Total {}", "sum"), ("Arm {} mean", "mean"), ("", "sum")]
)
def test_summaries_of_each_arm_are_refused(table, label, statistic):
    footer = table.groupby("arm")[["cost", "qaly"]].agg(statistic).reset_index()
    footer.insert(0, "id", [label.format(name) for name in ("control", "new")])
    text = table.to_csv(index=False) + footer.to_csv(index=False, header=False)
    with pytest.raises(cea.DataError, match="Line 62.*not a patient"):
        cea.read_trial(io.StringIO(text))


def test_last_patients_with_gaps_are_patients(table):
    table.loc[56:, "qaly"] = np.nan
    assert len(cea.read_trial(io.StringIO(table.to_csv(index=False)))) == 60


@pytest.mark.parametrize("evenly", [True, False])
def test_a_parquet_index_with_a_name_is_a_column(table, evenly, tmp_path):
    ids = pd.RangeIndex(7, 187, 3, name="id") if evenly else pd.Index(table.id**2)
    table.drop(columns="id").set_axis(ids).to_parquet(tmp_path / "trial.parquet")
    assert cea.read_trial(tmp_path / "trial.parquet").id.tolist() == ids.tolist()


def test_missing_codes_by_column_are_refused(table):
    with pytest.raises(cea.CEAError, match="not a dict"):
        cea.read_trial(io.StringIO(table.to_csv()), missing={"cost": [-99]})
