"""The `jaxqn` command."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import jax

import jaxqn
from jaxqn import experiments
from jaxqn.experiments.compile_cache import compile_cache
from jaxqn.methods.registry import FACTORIES, check_method, describe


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
    add("--target", metavar="COLUMN", help="the column of labels in a CSV or TSV file")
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
    for short, flag in (("--p", "--problem"), ("--s", "--seeds")):  # abbreviations that later flags made ambiguous
        sweep._option_string_actions[short] = sweep._option_string_actions[flag]
    return parser


def _list_methods() -> None:
    print(f"{'auto':20}Chosen by the number of variables and the cost of an evaluation")
    for name in jaxqn.METHODS:
        print(f"{name:20}{describe(name)}")
    print(f"\nIn Python, these take settings: {', '.join(FACTORIES)}.")


def _sensing_tasks(options: argparse.Namespace) -> list[Any]:
    for flag in ("folds", "target", "penalty", "standardize"):
        if getattr(options, flag) is not None and getattr(options, flag) is not False:
            raise ValueError(f"--{flag} applies to digits or a file, not to sensing")
    return [experiments.sensing_task(regime) for regime in ("high", "low")]


def _classifier_task(options: argparse.Namespace) -> tuple[Any, Any]:
    """Return the task, and its features."""
    if options.seeds is not None:
        raise ValueError("--seeds applies to sensing only: the other problems are not random")
    experiments.read_dataset  # noqa: B018 (says so if the extra is missing)
    from jaxqn.experiments import classifiers, datasets

    if options.problem == "digits":
        if options.target is not None:
            raise ValueError("--target applies to a CSV or TSV file, not to digits")
        from sklearn.datasets import load_digits

        digits = load_digits()
        X, y, names = digits.data / 16, digits.target, digits.feature_names
    elif Path(options.problem).exists():
        X, y, names = datasets.read_named(options.problem, options.target)
    else:
        raise ValueError(f"--problem must be sensing, digits or a file, and there is no file {options.problem}")
    X, features = classifiers.prepared(X, names, options.standardize)
    make = experiments.lasso_path_task if options.penalty == "l1" else experiments.ridge_path_task
    return make(Path(options.problem).name, X, y, folds=5 if options.folds is None else options.folds), features


def _sweep(options: argparse.Namespace) -> None:
    out, sweep = options.out, experiments.sweep
    from jaxqn.experiments import classifiers, reports, store

    for method in options.methods:
        check_method(method)
    if out is not None:
        experiments.plot_profile  # noqa: B018 (a missing Matplotlib should be reported before the work, not after)
        taken = [name for name in reports.FILES if (out / name).exists()]
        if taken and not (out / "sweep.json").exists():
            raise ValueError(f"{out} has a {taken[0]} that is not from a sweep; choose another directory")
    old = out is not None and store.begun_in_format_1(out)  # it goes on as it began
    gtol = (1e-4 if options.float32 else 1e-6) if options.gtol is None else options.gtol
    stopping: dict[str, Any] = {"gtol": gtol, "maxiter": options.maxiter}
    with jax.enable_x64(not options.float32), compile_cache(not options.no_cache):
        if options.problem == "sensing":
            tasks, features, seeds = _sensing_tasks(options), None, 10 if options.seeds is None else options.seeds
        else:
            (task, features), seeds = _classifier_task(options), 1
            tasks = [task]
        chain, kept = features is not None and not (options.cold or old), out is not None
        table = sweep(
            tasks,
            options.methods,
            seeds=seeds,
            history=kept,
            out=out,
            chain=chain,
            solutions=kept and not old,
            **stopping,
        )
        reports.report(table)
        if kept and features is not None:
            store.write_csv(classifiers.coefficients(tasks[0], table, features, stopping), out / "coefficients.csv")
    if kept:
        reports.write(table, out, features)
        print(f"Tables and plots are in {out}")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    options = _parser().parse_args(argv)
    try:
        _list_methods() if options.command == "methods" else _sweep(options)
    except (ValueError, OSError, ImportError) as error:
        print("jaxqn:", *str(error).split(), file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("jaxqn: interrupted. With --out, the same command resumes.", file=sys.stderr)
        return 130
    return 0
