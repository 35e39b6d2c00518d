"""`python -m bench [SECTION ...]`. With no section, everything that has a speed target."""

import argparse
import importlib

from bench.common import setup

TARGETS = {
    "survey": "batches.survey",
    "peers": "batches.duels",
    "large": "costs.large",
    "compile": "costs.compilation",
    "first-call": "first_call.main",
    "growth": "costs.growth",
    "methods": "choices.methods",
    "mu-search": "lee_sun.mu_search",
    "quadratics": "gubarev.quadratics",
    "cutest": "cutest.default",
    "bounded": "bounded.main",
    "soak": "soak.main",
}
OTHERS = {
    "defaults": "cutest.candidates",
    "costly": "choices.costly",
    "lanes": "choices.lanes",
    "training": "training.main",
    "lee-sun": "lee_sun.main",
    "gubarev": "gubarev.main",
    "gill-runnoe": "gill_runnoe.main",
    "liu-vander-wiel": "liu_vander_wiel.main",
    "gratton": "gratton.main",
}


def main() -> None:
    sections = TARGETS | OTHERS
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(sections))
    chosen = parser.parse_args().sections or list(TARGETS)
    if unknown := [name for name in chosen if name not in sections]:
        parser.error(f"no section {unknown[0]!r}; choose from {', '.join(sections)}")
    setup()
    for name in chosen:
        module, function = sections[name].split(".")
        getattr(importlib.import_module(f"bench.{module}"), function)()


if __name__ == "__main__":
    main()
