"""Sweeps, their storage, and their summaries."""

import dataclasses
import json
import shutil
import signal
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxqn
from jaxqn import experiments
from jaxqn.experiments import runner, store
from tests.helpers import ROOT


def bowl(x, curvatures):
    return jnp.sum(curvatures * (x - 1) ** 2)


def draw(key, spread, kind):
    return jax.random.normal(key, (3,)), (spread ** jnp.arange(3.0),)


TASK = experiments.Task("bowls", bowl, draw, {"spread": [2.0, 10.0], "kind": ["=1+1"]})


def run(tasks=TASK, **options):
    defaults = {"seeds": 3, "history": True, "batch_size": 2, "progress": False, "maxiter": 50}
    settings = {"lbfgs": {"initial_scale": [0.01, 0.1]}}
    return experiments.sweep(tasks, ["lbfgs", "bfgs"], settings=settings, **defaults | options)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    directory = tmp_path_factory.mktemp("sweep")
    return directory, run(out=directory)


def test_one_row_a_solve(stored):
    directory, table = stored
    assert len(table) == 3 * 2 * 3
    assert table["success"].all()
    row = table.query("initial_scale == 0.1 and spread == 10 and seed == 2").iloc[0]
    x0, args = draw(jax.random.key(2), 10.0, 0)
    solo = jaxqn.minimize(bowl, x0, args, method=jaxqn.lbfgs(initial_scale=0.1), gtol=1e-5)
    assert (row["method"], row["status"], row["nfev"]) == ("lbfgs(initial_scale=0.1)", "CONVERGED", solo.nfev)
    assert row["history_fun"][-1] == row["fun"]
    assert len(row["history_fun"]) == solo.nit + 1
    pd.testing.assert_frame_equal(experiments.load(directory), table)


def test_it_compiles_once_for_each_method_and_shape(stored, compilations):
    experiments.sweep(TASK, "sqn", settings={"sqn": {"nominal": [0.0, 0.5]}}, seeds=5, batch_size=4, progress=False)
    assert compilations().count("jit(solve_batch)") == 1


KILLED = """
import os, signal, sys
import tests.conftest
from tests.experiments.test_experiments import run
replace = os.replace
os.replace = lambda a, b: os.kill(os.getpid(), signal.SIGKILL) if b.name == "000004.npz" else replace(a, b)
run(out=sys.argv[1])
"""


def test_a_killed_sweep_resumes_to_the_same_table(stored, tmp_path):
    killed = subprocess.run([sys.executable, "-c", KILLED, tmp_path], cwd=ROOT)
    assert killed.returncode == -signal.SIGKILL
    assert len(experiments.load(tmp_path)) == 8
    finished = {path: path.stat().st_mtime_ns for path in sorted(tmp_path.glob("parts/*.npz"))[1:]}
    (tmp_path / "parts/000000.npz").write_bytes(b"PK damaged")
    with pytest.raises(ValueError, match="damaged"):
        experiments.load(tmp_path)
    pd.testing.assert_frame_equal(run(out=tmp_path), stored[1])
    assert finished == {path: path.stat().st_mtime_ns for path in finished}


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"gtol": 1e-3}, "gtol"),
        ({"seeds": 2}, "seeds"),
        ({"maxiter": 60}, r"in maxiter, which was 50\)"),
        ({"tasks": dataclasses.replace(TASK, grid=TASK.grid | {"spread": [2.0]})}, "spread"),
        ({"line_search": jaxqn.armijo()}, "line_search"),
        ({"tasks": dataclasses.replace(TASK, fun=lambda x, c: bowl(x + 1, c))}, "objectives"),
    ],
)
def test_a_different_sweep_is_refused(stored, change, named):
    with pytest.raises(ValueError, match=f"different sweep.*{named}"):
        run(out=stored[0], **change)
    pd.testing.assert_frame_equal(experiments.load(stored[0]), stored[1])


def test_more_seeds_and_methods_add_to_a_sweep_and_solve_only_what_is_new(stored, tmp_path):
    experiments.sweep(TASK, "lbfgs(initial_scale=0.1)", seeds=[2], history=True, batch_size=2, maxiter=50, out=tmp_path)
    first = (tmp_path / "parts/000000.npz").read_bytes()
    pd.testing.assert_frame_equal(run(out=tmp_path), stored[1])
    pd.testing.assert_frame_equal(experiments.load(tmp_path), stored[1])
    assert (tmp_path / "parts/000000.npz").read_bytes() == first
    assert sum(len(store._read_part(path)["nit"]) for path in tmp_path.glob("parts/*")) == len(stored[1])


def test_devices_give_the_same_table(stored):
    pd.testing.assert_frame_equal(run(devices=jax.devices()), stored[1], atol=1e-9)


def test_a_line_ends_where_half_of_its_solves_have_converged():
    table = by_hand().assign(history_max_jac=lambda table: table["history_fun"].map(lambda f: f + 1e-7))
    table.attrs["gtol"] = 1e-6
    for against, end in (("evaluations", 8), ("steps", 1)):
        (ax,) = experiments.plot_convergence(table, against=against).axes
        assert ax.lines[1].get_xdata()[-1] == end
    assert ax.texts[0].get_text() == "tolerance 1e-06"
    assert ax.lines[0].get_linestyle() != ax.lines[1].get_linestyle()
    assert experiments.plot_convergence(table, "gap").axes[0].lines[0].get_ydata()[0] == 8


def test_a_sweep_resumes_on_a_cpu_that_rounds_its_settings_differently(stored, tmp_path):
    manifest = shutil.copytree(stored[0], tmp_path / "moved") / "sweep.json"
    before = json.loads(manifest.read_text())
    after = json.loads(manifest.read_text(), parse_float=lambda text: float(text) * (1 + 2**-52))
    assert before["sweep"] != after["sweep"]
    manifest.write_text(json.dumps(after))
    pd.testing.assert_frame_equal(run(out=manifest.parent), stored[1])


def test_a_newer_format_is_refused(tmp_path):
    (tmp_path / "sweep.json").write_text(json.dumps({"format": 99, "sweep": {}, "probes": []}))
    with pytest.raises(ValueError, match="format 99"):
        experiments.load(tmp_path)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="'memory', 'secant', 'diagonal', 'initial_scale'"):
        experiments.sweep(TASK, "lbfgs", settings={"lbfgs": {"size": [1]}})
    with pytest.raises(ValueError, match="column named 'nit'"):
        experiments.sweep(dataclasses.replace(TASK, grid={"nit": [1]}))


def test_text_in_a_csv_stays_text(stored, tmp_path):
    experiments.write_csv(stored[1], tmp_path / "table.csv")
    text = (tmp_path / "table.csv").read_text()
    assert '"\'=1+1"' in text
    assert "history" not in text
    assert pd.read_csv(tmp_path / "table.csv")["nfev"].tolist() == stored[1]["nfev"].tolist()


def by_hand():
    solves = [
        ("a", 0, [8, 0], [1, 10]),
        ("b", 0, [8, 4, 0], [1, 2, 20]),
        ("a", 1, [8, 6], [1, 4]),
        ("b", 1, [8, 0], [1, 8]),
    ]
    columns = ["problem", "method", "instance", "success", "nit", "nfev", "history_fun", "history_nfev"]
    return pd.DataFrame(
        [("p", m, i, f[-1] == 0, 1, n[-1], np.array(f), np.array(n)) for m, i, f, n in solves], columns=columns
    )


def test_profiles_of_a_table_worked_by_hand():
    table = by_hand()
    assert experiments.summary(table)["failure_rate"].tolist() == [0.5, 0]
    assert experiments.performance_profile(table).to_dict() == {"a": {1: 0.5, 2: 0.5}, "b": {1: 0.5, 2: 1}}
    # Half the best decrease: b gets there in 2 evaluations to a's 10, and alone on the second problem.
    assert experiments.level_profile(table, 0.3).to_dict() == {"a": {1: 0, 5: 0.5}, "b": {1: 1, 5: 1}}
    # After 5 and 2 evaluations: b leads on the first problem, and neither has moved on the second.
    assert experiments.gain_profile(table, 1).to_dict() == {"a": {0: 0.5, 1: 1}, "b": {0: 1, 1: 1}}
    with pytest.raises(ValueError, match="history=True"):
        experiments.level_profile(table.drop(columns="history_fun"))


def test_plots_show_the_data(stored):
    table = by_hand().replace({"method": {"a": "_$a^$"}})
    figure = experiments.plot_failures(table)
    figure.draw_without_rendering()
    assert [bar.get_height() for bar in figure.axes[0].patches] == [0.5, 0]
    assert len(figure.legends[0].texts) == 2
    assert len(experiments.plot_convergence(stored[1]).axes[0].lines) == 3
    table["history_secants"] = [np.array([0, 1, 2]), np.nan, np.array([0, 2, 2]), np.nan]
    assert [bar.get_height() for bar in experiments.plot_secants(table).axes[0].patches] == [0.25, 0.75]


def test_a_stray_copy_is_ignored_and_any_flipped_bit_is_noticed(stored, tmp_path):
    directory = shutil.copytree(stored[0], tmp_path / "sweep")
    part = directory / "parts/000000.npz"
    shutil.copy(part, part.with_name("000000 (copy).npz"))
    pd.testing.assert_frame_equal(experiments.load(directory), stored[1])
    content, whole, rng = part.read_bytes(), store._read_part(part), np.random.default_rng(0)
    for place in [*rng.integers(len(content), size=100), *range(len(content) - 200, len(content))]:
        damaged = bytearray(content)
        damaged[place] ^= 1 << rng.integers(8)
        part.write_bytes(damaged)
        try:
            np.testing.assert_equal(store._read_part(part), whole)  # the bit was of no account
        except ValueError as error:
            assert "is damaged" in str(error)
    part.write_bytes(content[:200] + b"?" + content[201:])
    pd.testing.assert_frame_equal(run(out=directory), stored[1])


def test_replacing_a_file_follows_its_link_and_keeps_its_mode(tmp_path):
    (tmp_path / "real.csv").touch(0o600)
    (tmp_path / "link.csv").symlink_to("real.csv")
    experiments.write_csv(pd.DataFrame({"a": [1]}), tmp_path / "link.csv")
    assert (tmp_path / "link.csv").is_symlink()
    assert (tmp_path / "real.csv").read_text() == '"a"\n1\n'
    assert (tmp_path / "real.csv").stat().st_mode & 0o777 == 0o600


def test_a_method_is_described_as_format_1_described_it():
    assert set(runner._describe(jaxqn.ms_lbfgs())["rule"]) == {"kind", "secants", "exact_last", "eps_s", "eps_y"}
    assert runner._describe(jaxqn.ms_lbfgs(forget=False))["rule"]["forget"] is False


def test_a_sweep_keeps_each_methods_seconds_and_what_auto_chose(tmp_path, monkeypatch):
    monkeypatch.setattr(runner, "cores", lambda: 2)
    monkeypatch.setattr(runner.Job, "compile", lambda job, *_: float(len(job.contender.label)))
    experiments.sweep(TASK, ["auto", "lbfgs"], seeds=2, batch_size=2, progress=False, out=tmp_path)
    table = experiments.load(tmp_path)
    assert [each["compile"] for each in table.attrs["seconds"].values()] == [2 * 4, 2 * 5]
    (choice,) = table.attrs["choices"].pop("auto")
    assert not table.attrs["choices"]
    named = experiments.sweep(TASK, choice, seeds=2, batch_size=2, progress=False)
    assert np.array_equal(named["fun"], table.query("method == 'auto'")["fun"])


def test_a_chart_says_what_it_pools(stored):
    _, table = stored
    profile = experiments.plot_profile(experiments.gain_profile(table))
    for figure in (experiments.plot_convergence(table), experiments.plot_failures(table), profile):
        assert "6 solves a method, over spread (2), seed (3)" in [text.get_text() for text in figure.axes[0].texts]
