"""The command line, and the files that it reads."""

import bz2
import gzip
import lzma
import os
import shutil
import subprocess
import sys
import threading
import zipfile

import numpy as np
import pandas as pd
import pytest

from jaxqn import METHODS, experiments
from jaxqn.command.cli import main
from jaxqn.experiments import tasks
from jaxqn.readers import datasets
from tests.helpers import STORED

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
    assert features.toarray().tolist() == X
    assert labels.tolist() == [2, 4] * 3


def fails(capsys, *arguments):
    assert main(["sweep", *map(str, arguments)]) == 1
    out, err = capsys.readouterr()
    assert out == ""
    assert err.count("\n") == 1
    return err


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "no data"),
        (b"1 1:1\n\n-1 1;2\n", "line 3"),
        (b"1,2,3\n4,5,6\n", "line 1"),
        (b"a,b\n4,5\n", "--target"),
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
    assert "solved 1,000 of 1,000" in out
    assert "compile" in out
    assert "accuracy 98." in out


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
    assert len(results) == 2 * 3 * 2 * 20
    assert set(results["label"]) == {"'=cat", "dog", "007"}
    assert {path.stem for path in tmp_path.glob("*.png")} == {path.stem for path in tmp_path.glob("*.pdf")}
    assert (tmp_path / "gap_steps.pdf").exists()
    assert not (tmp_path / "failures.png").exists()
    assert len(pd.read_csv(tmp_path / "path.csv")) == 40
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
    assert tables[0]["label"].tolist() == ["4"] * 3
    assert tables[0]["held_out_accuracy"].min() == 1
    pd.testing.assert_frame_equal(*tables)


TABLE = "size,weight,kind\n1.5,1200,café\n-2,3.25,dog\n"


@pytest.mark.quick
@pytest.mark.filterwarnings("ignore:the file is not UTF-8")
@pytest.mark.parametrize(
    "content",
    [
        *(TABLE.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "cp1252")),
        TABLE.replace(",", "\t").replace("\n", "\r\n").encode(),
        ("sep=;\n" + TABLE.replace(",", ";").replace(".", ",").replace("1200", "1.200")).encode(),
        ("Pets,,\n,,\n" + TABLE.replace(",", " , ").replace("\n", ",\n\n")).encode(),
        TABLE.replace("1200", '"1,200"').replace("kind", '"Kind"').encode(),
        TABLE.replace("1200", "1 200").replace("-", "\N{MINUS SIGN}").encode(),
        ",size,weight,kind\n0,1.5,1.2e3,café\n1,-2,3.25,dog".encode(),
        gzip.compress(TABLE.encode(), mtime=0),
    ],
    ids=range(11),
)
def test_a_table_reads_the_same_however_it_was_saved(content, tmp_path):
    (tmp_path / "data").write_bytes(content)
    features, labels = experiments.read_dataset(tmp_path / "data", target="kind")
    assert features.tolist() == [[1.5, 1200], [-2, 3.25]]
    assert labels.tolist() == ["café", "dog"]


@pytest.mark.quick
@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (TABLE.replace("3.25", ""), "row 3, column 'weight': the value is missing"),
        (TABLE.replace("1.5", "big"), "row 2, column 'size': 'big' is not"),
        (TABLE.replace("1.5", "NaN"), "row 2, column 'size'"),
        (TABLE.replace("dog", "dog,7"), "row 3, column 4"),
        (TABLE.replace("kind", "sort"), "'size', 'weight', 'sort'"),
        (TABLE.replace("size", "kind"), "2 columns are named"),
        ("a\tkind\n1,234\tx\n", "decimal mark or a thousands separator"),
        ("a,kind\n", "no data"),
    ],
)
def test_a_bad_table_names_the_place(text, cause, tmp_path, capsys):
    (tmp_path / "data.csv").write_text(text, encoding="utf-8")
    assert cause in fails(capsys, "--problem", tmp_path / "data.csv", "--target", "kind")


@pytest.mark.quick
def test_a_pipe_loses_no_rows_and_another_zip_is_named(tmp_path, capsys):
    os.mkfifo(tmp_path / "pipe")
    writer = threading.Thread(target=(tmp_path / "pipe").write_bytes, args=(TEXT.encode() * 2000,))
    writer.start()
    assert experiments.read_dataset(tmp_path / "pipe")[0].toarray().tolist() == X * 2000
    writer.join()
    with zipfile.ZipFile(tmp_path / "other.npz", "w") as archive:
        archive.writestr("X", "text"), archive.writestr("y", "text")
    assert "not NumPy arrays" in fails(capsys, "--problem", tmp_path / "other.npz")


@pytest.fixture
def measurements(tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"=mass": 5e3 + 1e3 * rng.normal(size=200), "idle": 1e-2 * rng.normal(size=200), "one": 1.0})
    table["kind"] = np.where(table["=mass"] + 500 * rng.logistic(size=200) > 5e3, "yes", "no")
    table.to_csv(tmp_path / "data.csv", index=False)
    return table, ["sweep", "--problem", str(tmp_path / "data.csv"), "--target", "kind", "--standardize", "--out"]


@pytest.mark.parametrize("penalty", ["l2", "l1"])
def test_coefficients_are_the_best_fit_in_the_original_units(penalty, measurements, tmp_path):
    (data, command), out = measurements, tmp_path / "out"
    assert main([*command, str(out), "--penalty", penalty]) == 0
    fit, path = pd.read_csv(out / "coefficients.csv"), pd.read_csv(out / "path.csv")
    name = {"l2": "ridge", "l1": "l1"}[penalty]
    assert fit["feature"].tolist() == ["'=mass", "idle", "one", "(intercept)"]
    assert set(fit["label"]) == {"yes"}
    assert set(fit[name]) == {path[name][path["held_out_loss"].idxmin()]}
    assert (out / "path.png").exists()
    features, (*slopes, intercept), strength = data.drop(columns="kind"), fit["coefficient"], fit[name][0]
    error = 1 / (1 + np.exp(-features @ slopes - intercept)) - (data["kind"] == "yes")
    mass = data["=mass"]
    pull = strength * (slopes[0] * mass.std(ddof=0) if penalty == "l2" else 1)
    assert np.mean(error * (mass - mass.mean()) / mass.std(ddof=0)) == pytest.approx(-pull, abs=1e-5)
    solutions, results = np.load(out / "solutions.npz")["x"], pd.read_csv(out / "results.csv")
    assert solutions.shape == (100, 4)
    assert results["success"].all()
    if penalty == "l1":
        assert results["nonzero"].tolist() == np.count_nonzero(solutions[:, :-1], axis=1).tolist()
        assert path["nonzero"].min() < 1 < path["nonzero"].max()
        assert (out / "coefficients.png").exists()


def test_paths_are_chained_unless_cold(measurements, tmp_path, capsys):
    for name, flags in (("chained", []), ("cold", ["--cold"])):
        assert main([*measurements[1], str(tmp_path / name), *flags]) == 0
    chained, cold = (experiments.load(tmp_path / name) for name in ("chained", "cold"))
    assert chained["nfev"].sum() < 0.7 * cold["nfev"].sum()
    assert chained["ridge"].tolist() == cold["ridge"].tolist()
    np.testing.assert_allclose(np.stack(chained["solution"]), np.stack(cold["solution"]), atol=1e-3)
    capsys.readouterr()
    assert "differs in chain" in fails(capsys, *measurements[1][1:], tmp_path / "cold")


def test_a_directory_of_the_first_release_resumes_cold(tmp_path):
    out = shutil.copytree(STORED / "command-1", tmp_path / "out")
    before, arguments = experiments.load(out), ["--folds", "2", "--methods", "auto", "lbfgs", "--out", str(out)]
    assert main(["sweep", "--p", str(STORED / "small.libsvm"), *arguments]) == 0
    after = experiments.load(out)
    pd.testing.assert_frame_equal(after[before.columns][:40], before)
    assert len(after) == 80
    assert after["success"].all()
    assert (out / "coefficients.csv").exists()
    assert [values[0] for values in after["history_fun"]] == pytest.approx([np.log(2)] * 80)


@pytest.mark.skipif(sys.platform != "linux", reason="it moves the cache folder by XDG_CACHE_HOME")
def test_the_commands_cache_costs_only_time_when_it_is_damaged_or_unwritable(tmp_path):
    def run(folder, *flags):
        env = {name: value for name, value in os.environ.items() if "CACHE" not in name}
        command = [sys.executable, "-m", "jaxqn", "sweep", "--problem", STORED / "small.libsvm", *flags]
        done = subprocess.run(command, env=env | {"XDG_CACHE_HOME": str(folder)}, capture_output=True, text=True)
        assert done.returncode == 0
        assert "solved 100 of 100" in done.stdout
        assert "Warning" not in done.stderr

    run(tmp_path, "--no-cache")
    assert not list(tmp_path.iterdir())
    run(tmp_path)
    (entry,) = tmp_path.glob("jaxqn/compiled/jit_solve_batch*-cache")
    entry.write_bytes(b"damaged")
    run(tmp_path)
    assert entry.stat().st_size > 1000
    run(entry)  # a file, where a folder should be
