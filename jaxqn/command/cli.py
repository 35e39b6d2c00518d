"""The `jaxqn` command."""

import argparse
import contextlib
import io
import math
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NoReturn

import jax

import jaxqn
from jaxqn import _checks as check
from jaxqn import experiments
from jaxqn.command.compile_cache import compile_cache
from jaxqn.command.methods import list_methods, show_method

_TABLE_FLAGS = ("target", "drop", "categorical", "missing", "decimal", "header")
_SENSING_FLAGS = ("seeds", "samples", "features", "signal", "decay", "ridge")
_LARGEST_PROBLEM = 2**28  # entries of a sensing matrix
# The flags that releases have added, the newest first. A prefix that named one flag in a release goes on naming it.
_LATER_FLAGS = (
    ("--header", "--line-search", "--samples", "--features", "--signal", "--decay", "--ridge", "--distributed"),
    ("--drop", "--categorical", "--missing", "--decimal"),
    ("--standardize", "--penalty", "--cold", "--no-cache"),
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxqn: {message} (see {self.prog} --help)\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="jaxqn", description="Quasi-Newton optimization for JAX.")
    parser.add_argument("--version", action="version", version=f"jaxqn {jaxqn.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    methods = commands.add_parser("methods", help="list the methods, or the settings of one")
    methods.add_argument("name", nargs="?", metavar="NAME", help="show its settings, and how to get its paper's form")
    sweep = commands.add_parser("sweep", help="fit a path of classifiers, or compare methods on many problems")
    add = sweep.add_argument
    add(
        "--problem",
        required=True,
        metavar="sensing|digits|FILE",
        help="FILE is CSV, TSV, LIBSVM, or an .npz with X and y",
    )
    add("--target", metavar="COLUMN", help="a table's column of labels: its name or, with no header, its number")
    add("--header", choices=("yes", "no"), help="whether a table has a header, if its first rows do not tell")
    add("--drop", nargs="+", action="extend", metavar="COLUMN", help="columns of a table that are not features")
    add("--categorical", nargs="+", action="extend", metavar="COLUMN", help="columns whose numbers are only names")
    add("--missing", choices=("fill", "drop"), help="fill a table's missing features, or drop their rows")
    add("--decimal", choices=("point", "comma"), help="a table's decimal mark, if its numbers do not tell")
    add("--standardize", action="store_true", help="scale the features; coefficients stay in the original units")
    add("--penalty", choices=("l2", "l1"), help="for digits or a file: ridge or lasso (default: l2)")
    add(
        "--methods",
        nargs="+",
        default=["auto"],
        metavar="NAME",
        help="as listed by 'jaxqn methods', or with settings: 'lbfgs(memory=[5, 20])' (default: auto)",
    )
    add(
        "--line-search", metavar="SEARCH", help="wolfe, armijo or 'fixed_step(0.1)', with any settings (default: wolfe)"
    )
    add("--samples", type=int, help="rows of the sensing data (default: 400)")
    add("--features", type=int, help="columns of the sensing data (default: 100)")
    add("--signal", type=float, help="the size of its signal (default: 0.1)")
    add("--decay", nargs="+", type=float, help="how fast its features' scales fall (default: 10 20 30)")
    add("--ridge", nargs="+", type=float, help="its penalties (default: 1e-4)")
    add("--distributed", action="store_true", help="share the work with other processes, through jax.distributed")
    add(
        "--out",
        type=Path,
        metavar="DIR",
        help="write tables and plots here; the same command resumes, and more seeds or methods add",
    )
    add("--seeds", type=int, help="random problems at each grid point, for sensing (default: 10)")
    add("--folds", type=int, help="cross-validation folds, for digits or a file (default: 5)")
    add("--gtol", type=float, help="solved when max|gradient| is at most this (default: 1e-6, or 1e-4 in float32)")
    add("--maxiter", type=int, default=2000, help="the most steps in a solve (default: 2000)")
    add("--float32", action="store_true", help="solve in float32, and not in float64")
    add("--cold", action="store_true", help="solve each problem from zero, not from its neighbour, to compare methods")
    add("--no-cache", action="store_true", help="do not keep compiled programs in the user's cache folder")
    _keep_abbreviations(sweep)
    return parser


def _keep_abbreviations(parser: argparse.ArgumentParser) -> None:
    actions = parser._option_string_actions
    flags = {flag for flag in actions if flag.startswith("--")}
    for added in _LATER_FLAGS:
        before = flags - set(added)
        for flag in before:
            for prefix in (flag[:length] for length in range(len("--x"), len(flag))):
                alone = sum(other.startswith(prefix) for other in before) == 1
                if alone and any(other.startswith(prefix) for other in added):
                    actions.setdefault(prefix, actions[flag])
        flags = before


def _sensing_tasks(options: argparse.Namespace) -> list[Any]:
    for flag in ("folds", "penalty", "standardize", *_TABLE_FLAGS):
        if getattr(options, flag) is not None and getattr(options, flag) is not False:
            raise ValueError(f"--{flag} applies to digits or a file, not to sensing")
    chosen: dict[str, Any] = {
        "m": check.whole("--samples", 400 if options.samples is None else options.samples, 1),
        "n": check.whole("--features", 100 if options.features is None else options.features, 1),
    }
    if chosen["m"] * chosen["n"] > _LARGEST_PROBLEM:
        raise ValueError(f"--samples times --features is more than the limit of {_LARGEST_PROBLEM:,} entries")
    for flag, name in (("signal", "signal"), ("decay", "decays"), ("ridge", "ridges")):
        if (given := getattr(options, flag)) is not None:
            values = given if isinstance(given, list) else [given]
            for value in values:
                check.real(f"--{flag}", value, lambda v: 0 <= v < math.inf, "a finite number of at least 0")
            if len(set(values)) < len(values):
                raise ValueError(f"--{flag} has a value twice")
            chosen[name] = given
    return [experiments.sensing_task(regime, **chosen) for regime in ("high", "low")]


def _classifier_task(options: argparse.Namespace, version: int) -> tuple[Any, Any, Callable[[], None]]:
    """Return the task as a directory of this format has it, its features, and a function that describes the data."""
    for flag in _SENSING_FLAGS:
        if getattr(options, flag) is not None:
            raise ValueError(f"--{flag} applies to sensing only, not to digits or a file")
    experiments.read_dataset  # noqa: B018 (says so if the extra is missing)
    from jaxqn.command import classifiers, reports
    from jaxqn.readers import datasets, tables

    name = Path(options.problem).name
    folds = 5 if options.folds is None else options.folds
    given = {flag: getattr(options, flag) for flag in _TABLE_FLAGS if getattr(options, flag) is not None}
    if options.problem == "digits":
        if given:
            raise ValueError(f"--{next(iter(given))} applies to a CSV or TSV file, not to digits")
        from sklearn.datasets import load_digits

        digits = load_digits()
        data = tables.Dataset(digits.data / 16, digits.target, digits.feature_names)
    elif not Path(options.problem).exists():
        raise ValueError(f"--problem must be sensing, digits or a file, and there is no file {options.problem}")
    elif given and options.target is None:
        raise ValueError(f"--{next(iter(given))} applies to a table; name its column of labels with --target")
    else:
        data = datasets.read_named(
            options.problem,
            tables.Choices(**given, missing_is_a_class=version < 3, keeps_quotes=version < 4) if given else None,
        )
    X, features = classifiers.prepared(data.X, data.names, options.standardize)
    if options.penalty == "l1":
        task = experiments.lasso_path_task(name, X, data.y, folds=folds)
    else:
        free = version >= 3 and options.problem != "digits"
        task = experiments.ridge_path_task(name, X, data.y, folds=folds, free_intercept=free)
    return task, features, lambda: reports.describe(name, data, features, folds, not options.standardize)


def _format_of(out: Path | None) -> int:
    """Return the format that the directory is to go on in. One that holds other people's files is refused."""
    from jaxqn.command import reports
    from jaxqn.experiments import store

    if out is not None and not (out / "sweep.json").exists():
        for name in reports.FILES:
            if (out / name).exists():
                raise ValueError(f"{out} has a {name} that is not from a sweep; choose another directory")
    return store.format_of(out)


def _sweep(options: argparse.Namespace) -> None:
    experiments.sweep  # noqa: B018 (says so if the extra is missing)
    from jaxqn.command import classifiers, reports
    from jaxqn.experiments import contenders, processes, runner, store

    out = options.out
    kept = out is not None
    if kept:
        experiments.plot_profile  # noqa: B018 (a missing Matplotlib should be reported before the work, not after)
    with warnings.catch_warnings(action="ignore"):  # they are shown when the sweep is planned
        contenders.contenders_from(options.methods, {})
    search = None if options.line_search is None else contenders.line_search_from(options.line_search)
    gtol = (1e-4 if options.float32 else 1e-6) if options.gtol is None else options.gtol
    shared: dict[str, Any] = {"gtol": gtol, "maxiter": options.maxiter, "line_search": search}
    if options.distributed:
        processes.join_processes()
    mesh = processes.sweep_mesh(jax.devices() if options.distributed else None)
    writer = processes.is_writer(mesh)
    version = processes.from_writer(mesh, lambda: _format_of(out))

    with jax.enable_x64(not options.float32), compile_cache(not options.no_cache):
        with _one_line_warnings():
            if options.problem == "sensing":
                tasks = _sensing_tasks(options)
                features = None
                describe = None
            else:
                task, features, describe = _classifier_task(options, version)
                tasks = [task]
            plan = runner.Sweep(
                tasks,
                options.methods,
                seeds=1 if features is not None else 10 if options.seeds is None else options.seeds,
                history=kept,
                chain=features is not None and not options.cold and version > 1,
                solutions=kept and version > 1,
                devices=mesh,
                **shared,
            )
            plan.claim(out)
            if describe is not None:
                processes.from_writer(mesh, describe)
        table = plan.run(progress=True)
        if not writer:
            return
        with _one_line_warnings():
            reports.report(table, options.standardize)
            if len(plan.contenders) > 1 and not options.no_cache:
                print("A program that is on disk is only loaded. To compare the times to compile, use --no-cache.")
            if features is not None:
                reports.blame_large_feature(table, features)
        if features is None:
            reports.compare(table)
        elif kept:
            methods = {contender.label: contender.method for contender in plan.contenders}
            store.write_csv(
                classifiers.coefficients(tasks[0], table, features, methods, shared), out / "coefficients.csv"
            )
    if kept:
        with _one_line_warnings():
            reports.write(table, out, features)
        print(f"Tables and plots are in {out}")


@contextlib.contextmanager
def _one_line_warnings() -> Iterator[None]:
    """Print each warning once, as one line, unless an error follows it. JAX's about its cache are passed on."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", category=UserWarning)
        yield
    for text in dict.fromkeys(" ".join(str(warning.message).split()) for warning in caught):
        if "persistent compilation cache" in text:
            warnings.warn(text, stacklevel=1)
        else:
            print("jaxqn: warning:", text, file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    options = _parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a terminal may lack the characters of a file's words
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        if options.command == "sweep":
            _sweep(options)
        elif options.name is None:
            list_methods()
        else:
            show_method(options.name)
    except (ValueError, OSError, ImportError) as error:
        print("jaxqn:", *str(error).split(), file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("jaxqn: interrupted. With --out, the same command resumes.", file=sys.stderr)
        return 130
    return 0
