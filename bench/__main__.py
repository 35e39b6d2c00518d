"""`python -m bench [SECTION ...]`. With no section, everything that has a speed target."""

import argparse
import importlib

from bench.common import setup

TARGETS = {
    "survey": "speed.batches.survey",
    "peers": "speed.batches.duels",
    "resamples": "speed.resamples.main",
    "large": "speed.costs.large",
    "compile": "speed.costs.compilation",
    "first-call": "speed.first_call.runs",
    "later-calls": "speed.first_call.main",
    "growth": "speed.costs.growth",
    "methods": "speed.choices.methods",
    "mu-search": "papers.lee_sun.mu_search",
    "quadratics": "papers.gubarev.quadratics",
    "cutest": "speed.cutest.default",
    "bounded": "speed.bounded.main",
    "constraints": "speed.constraints.main",
    "hock-schittkowski": "speed.constraints.collection",
    "nist": "speed.fitting.certified",
    "fits": "speed.fitting.batches",
    "fit-memory": "speed.fitting.memory",
    "curve-fit": "speed.fitting.curves",
    "under-jit": "speed.costs.under_jit",
    "soak": "speed.soak.main",
    "corpus": "speed.verdicts.main",
}
OTHERS = {
    "defaults": "speed.cutest.candidates",
    "floors": "speed.floors.main",
    "costly": "speed.choices.costly",
    "lanes": "speed.choices.lanes",
    "training": "speed.training.main",
    "lee-sun": "papers.lee_sun.main",
    "gubarev": "papers.gubarev.main",
    "gill-runnoe": "papers.gill_runnoe.main",
    "liu-vander-wiel": "papers.liu_vander_wiel.main",
    "gratton": "papers.gratton.main",
}


def main() -> None:
    sections = TARGETS | OTHERS
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(sections))
    parser.add_argument("--nist", metavar="FOLDER", help="where NIST's files of nonlinear regressions are")
    options = parser.parse_args()
    chosen = options.sections or list(TARGETS)
    if unknown := [name for name in chosen if name not in sections]:
        parser.error(f"no section {unknown[0]!r}; choose from {', '.join(sections)}")
    setup()
    for name in chosen:
        module, function = sections[name].rsplit(".", 1)
        getattr(importlib.import_module(f"bench.{module}"), function)(*[options.nist] * (name == "nist"))


if __name__ == "__main__":
    main()
