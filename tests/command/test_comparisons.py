"""Comparing methods from the command line, in one process and in two."""

import os
import re
import shlex
import signal
import socket
import subprocess
import sys

import jax
import pandas as pd
import pytest

from jaxqn import experiments
from jaxqn.command.cli import _parser, main
from jaxqn.experiments.contenders import contenders_from, line_search_from
from jaxqn.methods.registry import FACTORIES
from tests.command.test_cli import fails

SMALL = ["--problem", "sensing", "--samples", "30", "--features", "5", "--decay", "2", "4", "--ridge", "0.01"]
SMALL += ["--methods", "bfgs(initial_scale=[0.5, 1])", "--line-search", "armijo(0.01)", "--seeds", "3"]


@pytest.fixture(autouse=True)
def _no_plots(monkeypatch):
    monkeypatch.setattr("jaxqn.command.reports._figures", lambda *_: ())


def test_the_summary_has_a_row_for_each_method_and_point(tmp_path, capsys):
    assert main(["sweep", *SMALL, "--out", str(tmp_path)]) == 0
    assert "max|gradient| <= 1e-06, in float64, on cpu" in capsys.readouterr().out
    summary = pd.read_csv(tmp_path / "summary.csv").set_index(["problem", "decay", "method"])
    rows = experiments.load(tmp_path).query("problem == 'sensing-low' and decay == 4 and initial_scale == 1")
    row = summary.loc["sensing-low", 4, "bfgs(initial_scale=1)"]
    assert len(summary) == 2 * 2 * 2
    assert (row["mean_nit"], row["std_nit"]) == pytest.approx((rows["nit"].mean(), rows["nit"].std()))
    assert (row["dtype"], row["gtol"], row["device"]) == ("float64", 1e-6, "cpu")
    methods = pd.read_csv(tmp_path / "methods.csv", index_col="method")
    seconds = experiments.load(tmp_path).attrs["seconds"]["bfgs(initial_scale=1)"]
    assert methods.loc["bfgs(initial_scale=1)", ["compile_seconds", "run_seconds"]].tolist() == pytest.approx(
        [seconds["compile"], seconds["run"]]
    )
    assert "features, which was 5" in fails(capsys, *SMALL, "--features", "6", "--out", tmp_path)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--methods", "newton(a=1)"], "'lbfgs'"),
        (["--methods", "lbfgs(size=3)"], "'memory'"),
        (["--methods", "lbfgs(memory=[3, 0])"], "at least 1"),
        (["--methods", "lbfgs(memory=len('ab'))"], "must be a number"),
        (["--methods", "lbfgs(memory=3"], "name(setting=value"),
        (["--methods", "bfgs(form=qr)"], "'cholesky'"),
        (["--methods", "lbfgs(3)", "lbfgs(memory=3)"], "twice"),
        (["--line-search", "exact"], "'fixed_step'"),
        (["--line-search", "fixed_step"], "needs its setting"),
        (["--samples", "0"], "--samples"),
        (["--ridge", "nan"], "--ridge"),
        (["--features", "10000000"], "limit"),
        (["--problem", "digits", "--signal", "1"], "sensing only"),
    ],
)
def test_a_mistake_is_refused_before_any_work(flags, message, tmp_path, capsys):
    assert message in fails(capsys, "--problem", "sensing", *flags, "--out", tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.quick
@pytest.mark.parametrize("name", FACTORIES)
def test_a_method_lists_its_settings_and_flags_that_work(name, capsys):
    assert main(["methods", name]) == 0
    text = capsys.readouterr().out
    assert "initial_scale=None" in text
    for flags in re.findall(r"For the paper's: (.*)", text):
        options = _parser().parse_args(["sweep", "--problem", "sensing", *shlex.split(flags)])
        assert len(contenders_from(options.methods, {})) == 1
        assert line_search_from(options.line_search or "wolfe")


@pytest.mark.quick
def test_abbreviations_that_worked_in_a_release_still_do():
    options = _parser().parse_args(shlex.split("sweep --p a --s 2 --c --dec point"))
    assert (options.problem, options.seeds, options.cold, options.decimal) == ("a", 2, True, "point")


WORKER = """
import os, signal, sys
import jaxqn.command.reports, jaxqn.experiments.runner as runner
from jaxqn.command.cli import main
jaxqn.command.reports._figures = lambda *_: ()
solve, calls = runner._solve, []
def counted(*args):
    calls.append(None)
    if len(calls) == int(sys.argv[1]):
        os.kill(os.getpid(), signal.SIGKILL)
    return solve(*args)
runner._solve = counted
sys.exit(main(["sweep", "--distributed", *sys.argv[2:]]))
"""


def start_pair(folders, killed_at, script=WORKER):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    env = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    env |= {"JAX_PLATFORMS": "cpu", "JAX_NUM_PROCESSES": "2"}
    env |= {"JAX_COORDINATOR_ADDRESS": address, "JAX_COORDINATOR_BIND_ADDRESS": address}
    return [
        subprocess.Popen(
            [sys.executable, "-c", script, str(killed_at * number), *SMALL, "--out", str(folder)],
            env=env | {"JAX_PROCESS_ID": str(number)},
        )
        for number, folder in enumerate(folders)
    ]


def test_two_processes_of_which_one_is_killed_resume_to_one_devices_table(tmp_path):
    folders = tmp_path / "writer", tmp_path / "other"
    workers = start_pair(folders, killed_at=3)
    try:
        assert workers[1].wait(300) == -signal.SIGKILL
        workers[0].kill()
        workers[0].wait()
        assert 0 < len(experiments.load(folders[0])) < 24
        workers = start_pair(folders, killed_at=0)
        assert [worker.wait(300) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
    assert not folders[1].exists()
    assert main(["sweep", *SMALL, "--out", str(tmp_path / "alone")]) == 0
    pd.testing.assert_frame_equal(experiments.load(folders[0]), experiments.load(tmp_path / "alone"), atol=1e-8)


def test_an_error_in_the_writer_stops_both_processes(tmp_path):
    script = WORKER.replace("runner._solve = counted", "runner.Store.put = lambda *_: sys.exit(7)")
    workers = start_pair([tmp_path, tmp_path], killed_at=0, script=script)
    try:
        assert [worker.wait(300) for worker in workers] == [7, 7]
    finally:
        for worker in workers:
            worker.kill()


def test_devices_of_only_some_processes_are_refused(monkeypatch):
    monkeypatch.setattr("jax.process_count", lambda: 3)
    monkeypatch.setattr("jax.process_index", lambda: 1)
    with pytest.raises(ValueError, match="1 of the 3 processes"):
        experiments.sweep(experiments.sensing_task("high"), devices=jax.devices())
