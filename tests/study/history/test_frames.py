"""A history that is passed from Python."""

import json

import numpy as np
import pandas as pd
import pytest

from sparring.errors import InputError
from sparring.study.history import Row, read_history, write_history
from sparring.study.reader import parse_study

STUDY = {
    "budget": 9,
    "objective": {"name": "cost"},
    "inputs": {"x": {"low": 0, "high": 10}, "cap": {"choices": [None, 0.1, "auto"]}},
    "internals": {"wait": {}},
}
RECORDS = [
    {"x": 1.234, "cap": None, "cost": 0.1 + 0.2, "wait": 2},
    {"x": np.int64(2), "cap": np.float32(0.1), "cost": np.nan},
    {"cost": -3, "x": 3, "cap": "auto", "wait": pd.NA, "when": pd.Timestamp(0)},
]
ROWS = [
    Row({"x": 1.234, "cap": None}, 0.1 + 0.2, {"wait": 2}),
    Row({"x": 2, "cap": 0.1}, None),
    Row({"x": 3, "cap": "auto"}, -3),
]


def read(history):
    return read_history(parse_study(STUDY | {"history": history}))


@pytest.mark.parametrize(
    "history",
    [
        RECORDS,
        pd.DataFrame(RECORDS),
        pd.DataFrame(RECORDS, index=[7, 7, 2]).convert_dtypes(),
        pd.DataFrame(RECORDS).set_index("x"),
    ],
    ids=["dicts", "frame", "nullable", "indexed"],
)
def test_every_digit_and_gap_is_read(history):
    rows, notes = read(history)
    assert rows == ROWS
    assert "history, row 1: taken as failed, with no value of 'cost'." in notes


def test_a_trackers_table_is_read_as_its_file_is(tmp_path):
    frame = pd.DataFrame(
        {
            "status": ["FINISHED", "RUNNING", "FAILED"],
            "params.x": ["1", "2", "3"],
            "params.cap": ["auto"] * 3,
            "metrics.cost": [4.0, 0.0, 0.0],
        }
    )
    frame.to_csv(tmp_path / "runs.csv")
    assert read(frame)[0] == read(tmp_path / "runs.csv")[0]
    assert [row.value for row in read(frame)[0]] == [4, None]


def test_optunas_columns_of_two_levels():
    columns = pd.MultiIndex.from_tuples([("value", ""), ("params", "x"), ("params", "cap")])
    assert read(pd.DataFrame([[5, 1, "auto"]], columns=columns))[0][0].value == 5


@pytest.mark.parametrize("history", [[], pd.DataFrame(), pd.DataFrame(columns=["x"])])
def test_no_rows_are_no_history(history):
    assert read(history) == ([], [])


def test_a_refusal_points_into_the_table():
    with pytest.raises(InputError, match=r"^history, row 1, column 'x': 'far' is not a number"):
        read([RECORDS[0], RECORDS[1] | {"x": "far"}])
    with pytest.raises(InputError, match=r"^history: no column is named 'cost'\. If it is 'costs'"):
        read(pd.DataFrame(RECORDS).rename(columns={"cost": "costs"}))


def test_a_table_survives_the_studys_dump_and_an_export(tmp_path):
    study = parse_study(STUDY | {"history": pd.DataFrame(RECORDS)})
    dump = json.dumps(study.model_dump(mode="json", exclude_defaults=True), allow_nan=False)
    assert read_history(parse_study(json.loads(dump)))[0] == ROWS
    write_history(ROWS, study, tmp_path / "runs.csv")
    assert read(tmp_path / "runs.csv")[0] == ROWS
