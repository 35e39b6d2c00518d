# Each target creates the virtual environment that it needs.
PYTHON ?= python3

PYTEST = pytest -n auto --maxprocesses 4 --dist loadfile --durations 10
CORE = $$(grep -rl --include 'test_*.py' 'mark\.core' tests)

.PHONY: demo docs lint quick test test-newest test-oldest bench bench-h100

demo: .venv/experiments
	.venv/bin/jaxqn sweep --problem digits

lint: .venv/dev
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

docs: .venv/dev
	.venv/bin/mkdocs build

quick: lint
	.venv/bin/$(PYTEST) -q -m quick

test: lint docs
	.venv/bin/$(PYTEST) -v

# The newest JAX needs Python 3.12 or later: make test-newest PYTHON=python3.13
test-newest:
	$(PYTHON) -m venv .venv-newest
	.venv-newest/bin/pip install -q --upgrade jax -e '.[test]'
	.venv-newest/bin/python -c 'import jax; print("Core tests on jax", jax.__version__)'
	.venv-newest/bin/$(PYTEST) -q -m core $(CORE)

# The lowest versions that pyproject.toml allows, and the oldest SciPy that they do.
test-oldest:
	$(PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/pip install -q jax==0.10.0 optax==0.2.8 chex==0.1.90 'numpy==2.0.*' 'scipy==1.14.*' \
		platformdirs==4.0.0 threadpoolctl==3.5.0 tqdm==4.66.0 -e '.[test]'
	.venv-oldest/bin/$(PYTEST) -q -m core $(CORE)

bench: .venv/bench
	.venv/bin/python -m bench $(SECTIONS)

# CUDA's packages get an environment of their own. No GPU is needed.
bench-h100:
	$(PYTHON) -m venv .venv-h100
	.venv-h100/bin/pip install -q -e '.[h100]'
	.venv-h100/bin/python -m bench.speed.h100

.venv/%: pyproject.toml
	test -x .venv/bin/pip || $(PYTHON) -m venv .venv
	.venv/bin/pip install -q -e '.[$*]'
	touch $@
