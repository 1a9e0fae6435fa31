"""A DataFrame as an analyst leaves it."""

import epiuq as eq
import numpy as np
import pandas as pd
import pytest

EDITS = {
    "dropna": lambda frame: frame.dropna(),
    "filter": lambda frame: frame[frame["positive"] > 2],
    "tail": lambda frame: frame.iloc[2:],
    "every other": lambda frame: frame.iloc[::2],
    "sorted by a value": lambda frame: frame.sort_values("positive"),
    "reversed": lambda frame: frame.iloc[::-1],
    "concat": lambda frame: pd.concat([frame.iloc[:3], frame.iloc[3:].reset_index(drop=True)]),
    "index and column": lambda frame: frame.set_index(frame.columns[0], drop=False),
}


def survey(name):
    return pd.DataFrame({name: [1, 2, 5, 10, 15, 20], "positive": [1, 4, np.nan, 24, 20, 30]})


@pytest.mark.parametrize("edit", EDITS)
@pytest.mark.parametrize("name", ["age", "day", "time"])
def test_row_numbers_are_not_the_time(name, edit):
    frame = EDITS[edit](survey(name))
    table = eq.read_table(frame)
    assert table.index.tolist() == sorted(frame[name]) and list(table) == ["positive"]


def test_where_the_index_may_be_either_a_warning_says_how_to_settle_it():
    frame = survey("dose").dropna()
    with pytest.warns(eq.TrustWarning, match="time='dose'"):
        eq.read_table(frame)
    assert eq.read_table(frame, time="dose").index.tolist() == [1, 2, 10, 15, 20]
    assert eq.read_table(frame.rename_axis("time")).index.tolist() == [0, 1, 3, 4, 5]


@pytest.mark.parametrize("index", [range(2001, 2005), range(7, 35, 7), [1, 2, 5, 9], [0.5, 1, 2, 3]])
def test_an_unnamed_index_of_times_is_kept(index):
    frame = pd.DataFrame({"S": [90, 80, 60, 50], "I": [1, 5, 9, 12]}, index)
    assert eq.read_table(frame).index.tolist() == list(index)


def test_the_dates_follow_a_shifted_index():
    frame = pd.DataFrame({"date": pd.date_range("2020-03-01", periods=30), "X": 500 * 0.9 ** np.arange(30)})
    data = eq.read_table(frame.set_index("date", drop=False)).loc[10:]
    data.index -= 10
    data["X"] += 0
    decay = eq.Model({"X": "-k*X"}, {"k": 0.2}, {"X": 170})
    fit = eq.fit(decay, data, {"k": (0, 1)}, errors=eq.errors.Normal(5))
    assert fit.predict([0]).display.start_date == "2020-03-11"


def test_breaks_that_concat_loses_can_be_stated():
    flagged = eq.read_survey(eq.bundled("data", "surveys", "spain_prevalence.csv"))
    flagged.attrs["breaks"] = [2014]
    joined = pd.concat([flagged.iloc[:5], pd.DataFrame(flagged.iloc[5:].to_dict()).rename_axis("year")])

    def forecast(survey, **options):
        return eq.forecast_prevalence(survey, [2030], seed=1, samples=500, **options).mean

    assert forecast(joined, breaks=[2014]).equals(forecast(flagged))
    assert not forecast(joined).equals(forecast(flagged))
