"""The `jaxqn` command."""

import argparse
import contextlib
import io
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NoReturn

import jax

import jaxqn
from jaxqn import experiments
from jaxqn.command.compile_cache import compile_cache
from jaxqn.methods.registry import FACTORIES, check_method, describe

_TABLE_FLAGS = ("target", "drop", "categorical", "missing", "decimal", "header")
# Abbreviations that worked in a release, and that later flags have made ambiguous.
_ABBREVIATIONS = {"--p": "--problem", "--s": "--seeds", "--c": "--cold", "--h": "--help", "--he": "--help"}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxqn: {message} (see {self.prog} --help)\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="jaxqn", description="Quasi-Newton optimization for JAX.")
    parser.add_argument("--version", action="version", version=f"jaxqn {jaxqn.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("methods", help="list the methods")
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
    add("--methods", nargs="+", default=["auto"], metavar="NAME", help="as listed by 'jaxqn methods' (default: auto)")
    add("--out", type=Path, metavar="DIR", help="write tables and plots here; the same command resumes from it")
    add("--seeds", type=int, help="random problems at each grid point, for sensing (default: 10)")
    add("--folds", type=int, help="cross-validation folds, for digits or a file (default: 5)")
    add("--gtol", type=float, help="solved when max|gradient| is at most this (default: 1e-6, or 1e-4 in float32)")
    add("--maxiter", type=int, default=2000, help="the most steps in a solve (default: 2000)")
    add("--float32", action="store_true", help="solve in float32, and not in float64")
    add("--cold", action="store_true", help="solve each problem from zero, not from its neighbour, to compare methods")
    add("--no-cache", action="store_true", help="do not keep compiled programs in the user's cache folder")
    for short, flag in _ABBREVIATIONS.items():
        sweep._option_string_actions[short] = sweep._option_string_actions[flag]
    return parser


def _list_methods() -> None:
    print(f"{'auto':20}Chosen by the number of variables and the cost of an evaluation")
    for name in jaxqn.METHODS:
        print(f"{name:20}{describe(name)}")
    print(f"\nIn Python, these take settings: {', '.join(FACTORIES)}.")


def _sensing_tasks(options: argparse.Namespace) -> list[Any]:
    for flag in ("folds", "penalty", "standardize", *_TABLE_FLAGS):
        if getattr(options, flag) is not None and getattr(options, flag) is not False:
            raise ValueError(f"--{flag} applies to digits or a file, not to sensing")
    return [experiments.sensing_task(regime) for regime in ("high", "low")]


def _classifier_task(options: argparse.Namespace, version: int) -> tuple[Any, Any, Callable[[], None]]:
    """Return the task as a directory of this format has it, its features, and a function that describes the data."""
    if options.seeds is not None:
        raise ValueError("--seeds applies to sensing only: the other problems are not random")
    experiments.read_dataset  # noqa: B018 (says so if the extra is missing)
    from jaxqn.command import classifiers, reports
    from jaxqn.readers import datasets, tables

    name, folds = Path(options.problem).name, 5 if options.folds is None else options.folds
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


def _sweep(options: argparse.Namespace) -> None:
    out, _ = options.out, experiments.sweep  # says so if the extra is missing
    from jaxqn.command import classifiers, reports
    from jaxqn.experiments import runner, store

    for method in options.methods:
        check_method(method)
    if kept := out is not None:
        experiments.plot_profile  # noqa: B018 (a missing Matplotlib should be reported before the work, not after)
        taken = [name for name in reports.FILES if (out / name).exists()]
        if taken and not (out / "sweep.json").exists():
            raise ValueError(f"{out} has a {taken[0]} that is not from a sweep; choose another directory")
    version = store.format_of(out)  # a directory goes on as it began
    gtol = (1e-4 if options.float32 else 1e-6) if options.gtol is None else options.gtol
    stopping: dict[str, Any] = {"gtol": gtol, "maxiter": options.maxiter}
    with jax.enable_x64(not options.float32), compile_cache(not options.no_cache):
        with _plain_warnings():
            if options.problem == "sensing":
                tasks, features, describe = _sensing_tasks(options), None, None
            else:
                task, features, describe = _classifier_task(options, version)
                tasks = [task]
            run = runner.planned(
                tasks,
                options.methods,
                settings=None,
                seeds=1 if features is not None else 10 if options.seeds is None else options.seeds,
                line_search=None,
                history=kept,
                out=out,
                batch_size=512,
                progress=True,
                chain=features is not None and not options.cold and version > 1,
                solutions=kept and version > 1,
                **stopping,
            )
            if describe is not None:
                describe()
        table = run()
        with _plain_warnings():
            reports.report(table, options.standardize)
        if kept and features is not None:
            store.write_csv(classifiers.coefficients(tasks[0], table, features, stopping), out / "coefficients.csv")
    if kept:
        with _plain_warnings():
            reports.write(table, out, features)
        print(f"Tables and plots are in {out}")


@contextlib.contextmanager
def _plain_warnings() -> Iterator[None]:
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
        _list_methods() if options.command == "methods" else _sweep(options)
    except (ValueError, OSError, ImportError) as error:
        print("jaxqn:", *str(error).split(), file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("jaxqn: interrupted. With --out, the same command resumes.", file=sys.stderr)
        return 130
    return 0
