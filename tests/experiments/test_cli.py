"""The command line, and the files that it reads."""

import bz2
import gzip
import lzma
import sys

import numpy as np
import pandas as pd
import pytest

from jaxqn import METHODS, experiments
from jaxqn.experiments import datasets, tasks
from jaxqn.experiments.cli import main

TEXT = "2 1:0.5 3:-1\n4 2:2\n2 1:1 # café\n4 2:1 3:0.25\n2 1:2\n4 2:3\n"
X = [[0.5, 0, -1], [0, 2, 0], [1, 0, 0], [0, 1, 0.25], [2, 0, 0], [0, 3, 0]]


@pytest.mark.parametrize(
    "content",
    [
        *(TEXT.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        *(TEXT.replace("\n", end).encode() for end in ("\r\n", "\r", "\n\n \n")),
        TEXT.replace(" ", "\t").replace("-", "\N{MINUS SIGN}").encode(),
        gzip.compress(TEXT.encode("utf-16"), mtime=0),
        bz2.compress(TEXT.encode()),
        lzma.compress(TEXT.encode()),
    ],
    ids=range(13),
)
def test_a_file_reads_the_same_however_it_was_saved(content, tmp_path):
    (tmp_path / "data").write_bytes(content)
    features, labels = experiments.read_dataset(tmp_path / "data")
    assert features.toarray().tolist() == X and labels.tolist() == [2, 4] * 3


def fails(capsys, *arguments):
    assert main(["sweep", *map(str, arguments)]) == 1
    out, err = capsys.readouterr()
    assert out == "" and err.count("\n") == 1
    return err


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "no data"),
        (b"1 1:1\n\n-1 1;2\n", "line 3"),
        (b"1,2,3\n4,5,6\n", "line 1"),
        (bytes(range(256)), "LIBSVM"),
        (b"1 1:1\n-1 1:nan\n", "sample 2 has a NaN"),
        (b"1 1:1\n" * 6, "one class"),
        (b"1 1:1\n-1 1:2\n", "too few for 5 folds"),
        (b"1 1:1\n-1 999999999:2\n", "limit is 10,000,000"),
        ("".join(f"{i}.5 1:1\n" for i in range(200)).encode(), "200 different labels"),
        (gzip.compress(TEXT.encode(), mtime=0)[:-12], "cut short"),
        (b"PK\x03\x04 not a zip", "damaged"),
        ({"X": X}, "named X and y"),
        ({"X": X, "y": [1, 2]}, "shapes (6, 3) and (2,)"),
        ({"X": X, "y": [np.nan] * 6}, "infinite label"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_gives_one_line(content, cause, tmp_path, capsys):
    path = tmp_path / "data.npz"
    np.savez(path, **content) if isinstance(content, dict) else path.write_bytes(content)
    assert cause in fails(capsys, "--problem", path, "--out", tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_other_mistakes_give_one_line(tmp_path, capsys, monkeypatch):
    assert "no file" in fails(capsys, "--problem", "digit")
    assert "'lbfgs'" in fails(capsys, "--problem", "digits", "--methods", "newton")
    assert "sensing only" in fails(capsys, "--problem", "digits", "--seeds", "3")
    (tmp_path / "results.csv").write_text("mine")
    assert "not from a sweep" in fails(capsys, "--problem", "digits", "--out", tmp_path)
    monkeypatch.setattr(datasets, "LARGEST_FILE", 100)
    (tmp_path / "bomb").write_bytes(gzip.compress(b"1 1:1\n" * 1000))
    assert "limit" in fails(capsys, "--problem", tmp_path / "bomb")
    monkeypatch.delitem(sys.modules, "jaxqn.experiments.store", raising=False)
    monkeypatch.setitem(sys.modules, "pandas", None)
    assert "pandas is not installed" in fails(capsys, "--problem", "digits")


def test_methods_lists_them_all(capsys):
    assert main(["methods"]) == 0
    assert set(METHODS) < {line.split(" ")[0] for line in capsys.readouterr().out.splitlines()}


def test_the_demo(capsys):
    assert main(["sweep", "--problem", "digits"]) == 0
    out = capsys.readouterr().out
    assert "solved 1,000 of 1,000" in out and "compile" in out and "accuracy 98." in out


def test_sensing(capsys):
    assert main(["sweep", "--problem", "sensing", "--seeds", "1", "--float32"]) == 0
    assert "solved 6 of 6" in capsys.readouterr().out


def test_a_file_with_text_labels_gives_tables_and_plots(tmp_path, capsys):
    np.savez(tmp_path / "pets.npz", X=np.tile(np.eye(3), (4, 1)), y=["=cat", "dog", "007"] * 4)
    command = [
        "sweep",
        "--problem",
        str(tmp_path / "pets.npz"),
        "--methods",
        "lbfgs",
        "weighted_secant",
        "--folds",
        "2",
    ]
    assert main([*command, "--out", str(tmp_path)]) == 0
    assert "accuracy 100.00%" in capsys.readouterr().out
    results = pd.read_csv(tmp_path / "results.csv")
    assert len(results) == 2 * 3 * 2 * 20 and set(results["label"]) == {"'=cat", "dog", "007"}
    assert len(list(tmp_path.glob("*.png"))) == 6 and len(pd.read_csv(tmp_path / "path.csv")) == 40
    assert main([*command, "--out", str(tmp_path)]) == 0
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "results.csv"), results)


def test_two_labels_make_one_fit_and_large_sparse_data_stays_sparse(tmp_path, monkeypatch, lenient):
    (tmp_path / "data").write_text(TEXT, encoding="utf-8")
    data, tables = experiments.read_dataset(tmp_path / "data"), []
    for limit in (10**6, 0):
        monkeypatch.setattr(tasks, "_DENSE_ENTRIES", limit)
        task = experiments.ridge_path_task("data", *data, folds=3, ridges=[0.01])
        assert hasattr(task.shared[0], "todense") == (limit == 0)
        tables.append(experiments.sweep(task, progress=False))
    assert tables[0]["label"].tolist() == ["4"] * 3 and tables[0]["held_out_accuracy"].min() == 1
    pd.testing.assert_frame_equal(*tables)
