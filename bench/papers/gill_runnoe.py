"""Profiles of Gill and Runnoe's eleven variants on CUTEst: `python -m bench gill-runnoe`."""

import dataclasses

import jaxqn
from bench.common import row, save, table
from bench.speed import cutest
from jaxqn import experiments

LARGEST = 256  # the Hessian forms factor an n×n matrix at every step
PRINTED = {
    "bfgsM": "the baseline",
    "bfgsH": "not shown",
    "bfgsHS": "not shown",
    "bfgsRS": "the best",
    "bfgsY": "little effect",
    "bfgsN": "worse",
    "bfgsI": "slightly better",
}


def main() -> None:
    # Table 1 of the report: gtol 1e-4, steps of at most 100, and a first H of I.
    search, names = jaxqn.wolfe(max_step=100.0), [name for name in jaxqn.METHODS if name[:4] == "bfgs" != name]
    contenders = {
        name: cutest.ours(dataclasses.replace(jaxqn.METHODS[name], initial_scale=1.0), search) for name in names
    }
    chosen = cutest.quick_problems(most=LARGEST)
    results = cutest.run(contenders, chosen, gtol=1e-4)
    profile = experiments.performance_profile(results)
    columns = ("variant", "solved", "evaluations over bfgsM's", "best on", "within 2× on", "printed")
    table(f"{len(chosen)} CUTEst problems with n <= {LARGEST}", *columns)
    for name in names:
        shares = (f"{profile[name].asof(tau):.0%}" for tau in (1, 2))
        row(name, *cutest.against(results, name, "bfgsM"), *shares, PRINTED.get(name, "better"))
    save(experiments.plot_profile(profile, "CUTEst: evaluations"), "gill_runnoe.png")
