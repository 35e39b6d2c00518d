"""The command on tables shaped like the usual public ones, against scikit-learn."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression

from jaxqn.command.cli import main

ROWS = 300


def passengers(rng):
    table = pd.DataFrame({"Name": [f"Doe, {i}" for i in range(ROWS)], "Sex": rng.choice(["female", "male"], ROWS)})
    table["Age"] = np.where(rng.uniform(size=ROWS) < 0.2, np.nan, rng.uniform(1, 70, ROWS).round())
    table["Port"] = rng.choice(["C", "Q", "S"], ROWS)
    table["y"] = 1 * (2 * (table["Sex"] == "female") + rng.logistic(size=ROWS) > 1)
    return table, table.drop(columns="Name").fillna(table["Age"].median()), ["--drop", "Name", "--missing", "fill"]


def census(rng):
    table = pd.DataFrame({"hours": rng.integers(10, 60, ROWS), "work": rng.choice(["=self", "a", "b", "c", "d"], ROWS)})
    table["y"] = np.where(table["hours"] / 10 + rng.logistic(size=ROWS) > 4, ">50K", "<=50K")
    table.loc[:9, "work"], table.loc[10:24, "y"] = "?", "NA"
    return table, table[25:], ["--missing", "drop"]


def credit(rng):
    table = pd.DataFrame(rng.normal(size=(ROWS, 4)), columns=list("abcd"))
    table["income"], table["owner"] = rng.lognormal(10, 0.5, ROWS), rng.uniform(size=ROWS) < 0.5
    table["y"] = np.where(table["a"] + rng.logistic(size=ROWS) > 3.3, "default", "clear")  # a rare class
    return table, table, []


@pytest.mark.parametrize("make", [passengers, census, credit])
def test_the_fit_is_scikit_learns(make, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("jaxqn.command.reports._figures", lambda *_: ())
    table, clean, flags = make(np.random.default_rng(0))
    table.to_csv(tmp_path / "data.csv", index=False)
    command = ["sweep", "--problem", str(tmp_path / "data.csv"), "--target", "y", "--standardize", "--cold"]
    assert main([*command, *flags, "--out", str(tmp_path / "out")]) == 0
    X, fit = (
        pd.get_dummies(clean.drop(columns="y"), prefix_sep="=").astype(float),
        pd.read_csv(tmp_path / "out/coefficients.csv"),
    )
    out = capsys.readouterr().out
    assert f"{len(X)} rows, {X.shape[1]} features" in out
    assert out.index("classes:") < out.index("solved")
    assert all(f"'{label}' {count}" in out for label, count in clean["y"].value_counts().items())
    theirs = LogisticRegression(C=1 / (len(X) * fit["ridge"][0]), tol=1e-10).fit(
        (X - X.mean()) / X.std(ddof=0), clean["y"]
    )
    ours = fit.set_index("feature")["coefficient"]
    np.testing.assert_allclose(ours[X.columns] * X.std(ddof=0), theirs.coef_[0], atol=1e-3)
    assert ours["(intercept)"] + ours[X.columns] @ X.mean() == pytest.approx(theirs.intercept_[0], abs=1e-3)


def test_warnings_are_one_plain_line_each(tmp_path, capsys):
    table, _, _ = credit(np.random.default_rng(0))
    table["y"] = np.where(table["a"] > 0, "sí", "no")
    table.loc[0, "y"] = "Sí"
    table.to_csv(tmp_path / "data.csv", index=False, encoding="cp1252")
    assert main(["sweep", "--problem", str(tmp_path / "data.csv"), "--target", "y", "--penalty", "l1"]) == 0
    out, err = capsys.readouterr()
    warned = [line for line in err.splitlines() if line.startswith("jaxqn: warning: ")]
    for part in ("Windows-1252", "'Sí' (1)", "use --standardize", "end of the grid"):
        assert sum(part in line for line in warned) == 1
    assert "'Sí' 1" in out
    assert "Warning" not in err
    assert "warn(" not in err


def test_failures_are_put_down_to_an_identifier(tmp_path, capsys):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"a": rng.normal(size=ROWS), "customer": 10**9 + rng.integers(10**6, size=ROWS)})
    table["y"] = table["a"] + rng.logistic(size=ROWS) > 0
    table.to_csv(tmp_path / "data.csv", index=False)
    assert main(["sweep", "--problem", str(tmp_path / "data.csv"), "--target", "y", "--float32"]) == 0
    assert "--drop customer" in capsys.readouterr().err
