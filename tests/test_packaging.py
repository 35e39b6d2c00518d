"""The package installs and runs outside the checkout."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def run(*command, **options):
    return subprocess.run(list(map(str, command)), check=True, stdout=subprocess.PIPE, text=True, **options).stdout


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_it_installs_and_runs(source, tmp_path):
    pip, copy, site = (sys.executable, "-m", "pip", "-q"), tmp_path / "copy", tmp_path / "site"
    shutil.copytree(ROOT / "jaxqn", copy / "jaxqn", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, copy)
    offline = ("--no-deps", "--no-build-isolation", "--no-index")
    if source == "wheel":
        run(*pip, "wheel", *offline, "-w", tmp_path, copy)
        (location,) = tmp_path.glob("*.whl")
    else:
        git = ("git", "-C", copy, "-c", "user.name=test", "-c", "user.email=test@example.invalid")
        for command in (("init", "-q"), ("add", "."), ("commit", "-qm", "Test")):
            run(*git, *command)
        location = f"git+{copy.as_uri()}"
    run(*pip, "install", *offline, "--target", site, location)

    outside = {"cwd": site, "env": os.environ | {"PYTHONPATH": str(site)}}
    assert (site / "jaxqn/py.typed").exists()
    assert "ms_lbfgs" in run(sys.executable, site / "bin/jaxqn", "methods", **outside)
    code = "import jaxqn; print(jaxqn.__file__, jaxqn.minimize(lambda x: (x - 2) ** 2, 0.0).success)"
    assert run(sys.executable, "-c", code, **outside).split() == [str(site / "jaxqn/__init__.py"), "True"]
