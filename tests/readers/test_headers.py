"""Tables with no header, and rows that only look like one."""

import numpy as np
import pytest

from jaxqn import experiments
from jaxqn.readers.datasets import read_named
from jaxqn.readers.tables import Choices

pytestmark = pytest.mark.quick
RNG = np.random.default_rng(0)
NUMBERS = np.column_stack([RNG.integers(10, 200, (60, 8)), RNG.integers(0, 2, 60)])
NUMBERS[23, 0] = 9
DAYS = ["Sun"] * 20 + ["Sat", "Sun"] * 10


@pytest.fixture
def saved(tmp_path):
    def save(lines):
        (tmp_path / "data").write_text("\n".join(lines) + "\n", encoding="utf-8")
        return tmp_path / "data"

    return save


def lines_of(rows, delimiter=","):
    return [delimiter.join(map(str, row)) for row in rows]


@pytest.mark.parametrize("delimiter", [",", ";", "\t", " ", "   "])
def test_a_row_that_begins_with_the_targets_number_is_data(saved, delimiter):
    data = read_named(saved(lines_of(NUMBERS, delimiter)), "9")
    np.testing.assert_array_equal(data.X, NUMBERS[:, :8])
    np.testing.assert_array_equal(np.asarray(data.y, int), NUMBERS[:, 8])
    assert list(data.names) == list("12345678")
    assert any("no header" in note for note in data.notes)


def test_columns_are_dropped_and_made_categorical_by_number(saved):
    rows = [(f"id{i}", i % 3, i / 7, "ab"[i % 2]) for i in range(30)]
    data = read_named(saved(lines_of(rows)), Choices("4", drop=["1"], categorical=["2"]))
    assert list(data.names) == ["2=0", "2=1", "2=2", "3"]
    assert len(data.y) == 30


def test_a_header_of_numbers_that_is_ambiguous_gets_a_message(saved):
    path = saved(lines_of([[400, 450, 500, 550, 600, 650, 700, 750, 9], *NUMBERS]))
    with pytest.raises(ValueError, match="may be a header.*--header yes"):
        experiments.read_dataset(path, 9)
    assert len(experiments.read_dataset(path, 9, header=True)[1]) == 60
    assert len(experiments.read_dataset(path, 9, header=False)[1]) == 61


@pytest.mark.parametrize(("header", "column"), [(["bill,day"], "'day'"), ([], "2")])
def test_a_label_is_not_taken_for_a_columns_name(saved, header, column):
    with pytest.raises(ValueError, match=f"a value in column {column}"):
        read_named(saved(header + lines_of(enumerate(DAYS))), "Sat")


def test_a_name_in_a_table_with_no_header_is_refused(saved):
    with pytest.raises(ValueError, match="no header.*from 1 to 9"):
        read_named(saved(lines_of(NUMBERS)), "label")


@pytest.mark.parametrize(("header", "target"), [(["bill,day"], "day"), ([], "2")])
def test_titles_are_reported(saved, header, target):
    data = read_named(saved(["Tips in May", *header, *lines_of(enumerate(DAYS))]), target)
    assert len(data.y) == 40
    assert any("title" in note for note in data.notes)


def test_single_quotes_are_taken_off_and_apostrophes_stay(saved):
    data = read_named(saved(["'x','y'", "1,'yes'", "2,'no, never'", "3,don't", "4,'yes'"]), "y")
    assert list(data.y) == ["yes", "no, never", "don't", "yes"]


ARFF = [
    "% Weather, with a comment that names the class",
    "@RELATION 'the weather'",
    "@attribute outlook {sunny, 'light rain'}",
    "@ATTRIBUTE\t'air temperature'  REAL",
    "@attribute class{yes,no}",
    "",
    "@DATA",
    "% four days",
    *["sunny, 21.5, yes", "'light rain',12,no", "% it's a gap, here", "sunny,?,no", "sunny,3,yes"],
]


def test_an_arff_files_columns_have_their_names(saved):
    data = read_named(saved(ARFF), Choices("class", missing="fill"))
    assert data.names == ["outlook=light rain", "outlook=sunny", "air temperature"]
    assert data.X[:, 2].tolist() == [21.5, 12, 12, 3]
    assert data.y.tolist() == ["yes", "no", "no", "yes"]
    with pytest.raises(ValueError, match="row 12, column 'air temperature'"):
        read_named(saved(ARFF), "class")
    with pytest.raises(ValueError, match="sparse ARFF"):
        read_named(saved([*ARFF[:7], "{1 4, 2 no}"]), "class")


@pytest.mark.parametrize("slip", ["Well", "well.", "well,"])
def test_a_mistyped_label_is_named_beside_its_twin(saved, slip):
    lines = ["x;health", *(f"{i * i};{label}" for i, label in enumerate(["well", "ill", slip, "ill", "well"]))]
    with pytest.warns(UserWarning, match="only in spelling") as caught:
        experiments.read_dataset(saved(lines), "health")
    assert repr(slip) in str(caught[0].message) and "'well'" in str(caught[0].message)
