"""Tables as people really have them."""

import numpy as np
import pandas as pd
import pytest

from jaxqn import experiments
from jaxqn.readers import tables
from jaxqn.readers.datasets import read_named
from jaxqn.readers.tables import Choices

pytestmark = pytest.mark.quick


@pytest.fixture
def read(tmp_path):
    def read(text, target="y", **choices):
        (tmp_path / "data").write_text(text, encoding="utf-8")
        return read_named(tmp_path / "data", target and Choices(target, **choices))

    return read


def rows(*lines, times=1):
    return "\n".join([lines[0], *lines[1:] * times]) + "\n"


@pytest.mark.parametrize("missing", ["NA", "nan", "NULL", "?", "", " N/A "])
def test_rows_with_no_label_are_left_out_and_counted(read, missing, tmp_path):
    data = read(rows("x,y", "1,0", f"2,{missing}", "3,1"))
    assert data.X.tolist() == [[1], [3]]
    assert data.y.tolist() == [0, 1]
    assert data.notes == ["left out 1 row with no label (row 3)"]
    with pytest.warns(UserWarning, match="left out 1 row"):
        experiments.read_dataset(tmp_path / "data", "y")


def test_an_older_sweep_keeps_its_class_of_missing_labels(read):
    assert read(rows("x,y", "1,a", "2,NA"), missing_is_a_class=True).y.tolist() == ["a", "NA"]


@pytest.mark.parametrize("later", ["5,6,b", '5,6,"b"', '5,6,b\n7,8,b"'])
def test_an_open_quote_names_its_line(read, later):
    with pytest.raises(ValueError, match="line 4 opens a quote"):
        read(rows("u,v,y", '1,2,"two\nlines"', '3,4,"a', later))


def test_words_and_truth_values(read):
    data = read(rows("colour,ripe,y", "red,True,a", "blue ,FALSE,b", '"None",true,a'))
    assert data.names == ["colour=None", "colour=blue", "colour=red", "ripe"]
    assert data.X.tolist() == [[0, 0, 1, 1], [0, 1, 0, 0], [1, 0, 0, 1]]


def test_words_that_differ_only_in_spelling_are_warned_of(read):
    with pytest.warns(UserWarning, match="'red', 'Red.'"):
        assert len(read(rows("colour,y", "red,a", "Red.,b", "blue,a")).names) == 3


def test_a_typing_error_is_refused_by_row_with_ways_on(read):
    text = rows("doors,x,y", "2,1,a", "4,2,b", "5more,3,a")
    with pytest.raises(ValueError, match=r"row 4, column 'doors': '5more'.*--drop doors.*--categorical doors"):
        read(text)
    assert read(text, drop=["Doors"]).names == ["x"]
    assert read(text, categorical=["doors"]).names == ["doors=2", "doors=4", "doors=5more", "x"]


def test_identifiers_are_refused_and_counters_warned_of(read, monkeypatch):
    text = rows("n,Full name,y", *(f"{i},person {i},{i % 2}" for i in range(50)))
    with pytest.raises(ValueError, match="50 different words.*--drop 'Full name'"):
        read(text)
    with pytest.warns(UserWarning, match="--drop n"):
        read(text, drop=["Full name"])
    monkeypatch.setattr(tables, "LARGEST_MATRIX", 10**4)
    with pytest.raises(ValueError, match="the limit is"):
        read(text, drop=["n"], categorical=["Full name"])


def test_missing_features_are_refused_filled_or_dropped(read):
    text = rows("age,port,y", "10,S,a", "NA,C,b", "20,,a", "60,S,b", "-,S,a")
    with pytest.raises(ValueError, match="row 3, column 'age'.*'port'.*--missing fill.*--missing drop"):
        read(text)
    filled, dropped = read(text, missing="fill"), read(text, missing="drop")
    assert filled.X[:, 0].tolist() == [10, 20, 20, 60, 20]
    assert filled.names[1:] == [
        "port=C",
        "port=S",
        "port=(missing)",
    ]
    assert "2 in 'age' with the median, 20" in filled.notes[-1]
    assert filled.X[2, 1:].tolist() == [0, 0, 1]
    assert dropped.X.tolist() == [[10, 1], [60, 1]]
    assert "left out 3 rows with a missing feature" in dropped.notes[0]


@pytest.mark.parametrize("delimiter", " \t,")
def test_the_row_names_of_r(read, delimiter):
    data = read(rows('"x" "y" "z"', '"1" 0.5 "01" 7', '"2" 1.5 "02" 8').replace(" ", delimiter))
    assert data.X.tolist() == [[0.5, 7], [1.5, 8]]
    assert data.y.tolist() == ["01", "02"]


def test_a_wide_table(read):
    X = np.random.default_rng(0).normal(size=(3, 7000))
    assert np.array_equal(read(pd.DataFrame(X).assign(y=[0, 1, 0]).to_csv(index=False)).X, X)


def test_a_decimal_mark_that_the_table_does_not_tell(read):
    text = rows("x\ty", "1,234\ta")
    assert [read(text, decimal=mark).X[0, 0] for mark in ("point", "comma")] == [1234, 1.234]


def test_libsvm_features_keep_the_files_own_numbers(read):
    assert read("1 0:1 2:3\n-1 1:1\n", None).names == ["0", "1", "2"]
    assert read("1 1:1 2:3\n-1 1:1\n", None).X.shape == (2, 2)
