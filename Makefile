# Each target creates the virtual environment that it needs.
PYTHON ?= python3

PYTEST = pytest -n auto --maxprocesses 4 --dist loadfile --durations 10

.PHONY: demo lint quick test test-newest bench bench-h100

demo: .venv/experiments
	.venv/bin/jaxqn sweep --problem digits

lint: .venv/dev
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

quick: lint
	.venv/bin/$(PYTEST) -q -m quick

test: lint
	.venv/bin/$(PYTEST) -v

# The newest JAX needs Python 3.12 or later: make test-newest PYTHON=python3.13
test-newest:
	$(PYTHON) -m venv .venv-newest
	.venv-newest/bin/pip install -q --upgrade jax -e '.[test]'
	.venv-newest/bin/python -c 'import jax; print("Core tests on jax", jax.__version__)'
	.venv-newest/bin/$(PYTEST) -q $$(grep -rl --include 'test_*.py' 'mark\.core' tests)

bench: .venv/bench
	.venv/bin/python -m bench $(SECTIONS)

# CUDA's packages get an environment of their own. No GPU is needed.
bench-h100:
	$(PYTHON) -m venv .venv-h100
	.venv-h100/bin/pip install -q -e '.[h100]'
	.venv-h100/bin/python -m bench.h100

.venv/%: pyproject.toml
	test -x .venv/bin/pip || $(PYTHON) -m venv .venv
	.venv/bin/pip install -q -e '.[$*]'
	touch $@
