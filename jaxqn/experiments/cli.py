"""The `jaxqn` command."""

import argparse
import io
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import jax

import jaxqn
from jaxqn import experiments
from jaxqn.methods.registry import FACTORIES, check_method, describe

_TABLES = ("results.csv", "summary.csv", "path.csv")
_PLOTS = ("convergence.png", "performance.png", "level.png", "gain.png", "failures.png", "secants.png")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxqn: {message} (see {self.prog} --help)\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="jaxqn", description="Quasi-Newton optimization for JAX.")
    parser.add_argument("--version", action="version", version=f"jaxqn {jaxqn.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("methods", help="list the methods")
    add = commands.add_parser("sweep", help="compare methods on many problems").add_argument
    add("--problem", required=True, metavar="sensing|digits|FILE", help="FILE is LIBSVM text, or an .npz with X and y")
    add("--methods", nargs="+", default=["auto"], metavar="NAME", help="as listed by 'jaxqn methods' (default: auto)")
    add("--out", type=Path, metavar="DIR", help="write tables and plots here; the same command resumes from it")
    add("--seeds", type=int, help="random problems at each grid point, for sensing (default: 10)")
    add("--folds", type=int, help="cross-validation folds, for digits or a file (default: 5)")
    add("--gtol", type=float, help="solved when max|gradient| is at most this (default: 1e-6, or 1e-4 in float32)")
    add("--maxiter", type=int, default=2000, help="the most steps in a solve (default: 2000)")
    add("--float32", action="store_true", help="solve in float32, and not in float64")
    return parser


def _list_methods() -> None:
    print(f"{'auto':20}Chosen by the number of variables")
    for name in jaxqn.METHODS:
        print(f"{name:20}{describe(name)}")
    print(f"\nIn Python, these take settings: {', '.join(FACTORIES)}.")


def _tasks(options: argparse.Namespace) -> tuple[list[Any], int]:
    """Return the tasks and the number of seeds."""
    if options.problem == "sensing":
        if options.folds is not None:
            raise ValueError("--folds applies to digits or a file, not to sensing")
        return [experiments.sensing_task(r) for r in ("high", "low")], 10 if options.seeds is None else options.seeds
    if options.seeds is not None:
        raise ValueError("--seeds applies to sensing only: the other problems are not random")
    read = experiments.read_dataset  # says so if the extra is missing
    if options.problem == "digits":
        from sklearn.datasets import load_digits

        pixels, y = load_digits(return_X_y=True)
        X = pixels / 16
    elif Path(options.problem).exists():
        X, y = read(options.problem)
    else:
        raise ValueError(f"--problem must be sensing, digits or a file, and there is no file {options.problem}")
    folds = 5 if options.folds is None else options.folds
    return [experiments.ridge_path_task(Path(options.problem).name, X, y, folds=folds)], 1


def _ridge_path(table: Any) -> Any:
    return table.groupby(["method", "ridge"], sort=False)[["held_out_loss", "held_out_accuracy"]].mean()


def _report(table: Any) -> None:
    for method, rows in table.groupby("method", sort=False):
        seconds, solved = table.attrs["seconds"][method], rows["success"]
        print(f"{method}: solved {solved.sum():,} of {len(rows):,} problems ({solved.mean():.1%})")
        for status, count in rows["status"][~solved].value_counts().items():
            print(f"  {count:,} ended with {status}. {jaxqn.Status[status].message}")
        print(f"  evaluations: mean {rows['nfev'].mean():.1f}, max {rows['nfev'].max()}")
        print(f"  compile {seconds['compile']:.2f} s, run {seconds['run']:.2f} s")
        if "held_out_loss" in table and rows["held_out_loss"].notna().any():
            path = _ridge_path(rows).loc[method]
            ridge = path["held_out_loss"].idxmin()
            loss, accuracy = path.loc[ridge]
            kind = " (one against the rest)" if rows["label"].nunique() > 1 else ""
            print(f"  best lambda {ridge:.3g}: held-out loss {loss:.4f}, accuracy {accuracy:.2%}{kind}")


def _write(table: Any, out: Path) -> None:
    from jaxqn.experiments.store import write_atomically

    tables = (table, experiments.summary(table), _ridge_path(table) if "held_out_loss" in table else None)
    for name, content in zip(_TABLES, tables, strict=True):
        if content is not None:
            experiments.write_csv(content, out / name)
    figures = (
        experiments.plot_convergence(table),
        experiments.plot_profile(experiments.performance_profile(table), "Evaluations to converge"),
        experiments.plot_profile(experiments.level_profile(table), "Evaluations to within 1e-6 of the best decrease"),
        experiments.plot_profile(experiments.gain_profile(table, 2), "Value reached on an equal budget"),
        experiments.plot_failures(table),
        experiments.plot_secants(table) if "history_secants" in table else None,
    )
    for name, figure in zip(_PLOTS, figures, strict=True):
        if figure is not None:
            image = io.BytesIO()
            figure.savefig(image, format="png", dpi=120)
            write_atomically(out / name, image.getvalue())
    print(f"Tables and plots are in {out}")


def _sweep(options: argparse.Namespace) -> None:
    out, sweep = options.out, experiments.sweep
    for method in options.methods:
        check_method(method)
    if out is not None:
        experiments.plot_profile  # noqa: B018 (a missing Matplotlib should be reported before the work, not after)
        taken = [name for name in (*_TABLES, *_PLOTS) if (out / name).exists()]
        if taken and not (out / "sweep.json").exists():
            raise ValueError(f"{out} has a {taken[0]} that is not from a sweep; choose another directory")
    gtol = (1e-4 if options.float32 else 1e-6) if options.gtol is None else options.gtol
    with jax.enable_x64(not options.float32):
        tasks, seeds = _tasks(options)
        history = out is not None
        table = sweep(tasks, options.methods, seeds=seeds, gtol=gtol, maxiter=options.maxiter, history=history, out=out)
    _report(table)
    if out is not None:
        _write(table, out)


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
