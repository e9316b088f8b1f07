# Each target makes a virtual environment of its own, and installs again when setup.cfg changes.
PYTHON ?= python3
# The environments are installed without bytecode. If Python may not write it either, each new
# process compiles Pyomo and SciPy again, which takes seconds.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test studies check-claims notebooks check-notebooks docs check-docs lint check-install
.PRECIOUS: .venv-%/installed

demo: .venv-demo/installed
	.venv-demo/bin/python -m pyomo_chance.examples.portfolio

PYTEST = OMP_NUM_THREADS=1 .venv-test/bin/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal

test: .venv-test/installed
	$(PYTEST) -m "not study"

# The slow tests, such as the statistical studies of the guarantees.
studies: .venv-test/installed
	$(PYTEST) -m study

# Tiny random models over every pair of features, against independent truth.
MODELS ?= 5000
check-claims: .venv-test/installed
	OMP_NUM_THREADS=1 .venv-test/bin/python -m tests.claims --models $(MODELS)

notebooks: .venv-notebooks/installed
	.venv-notebooks/bin/jupyter lab notebooks

# Executes copies. With OUTPUT=notebooks it refreshes the committed outputs.
OUTPUT ?= build/notebooks
check-notebooks: .venv-notebooks/installed
	PATH="$(CURDIR)/.venv-notebooks/bin:$$PATH" jupyter nbconvert --execute --to notebook \
		--ExecutePreprocessor.record_timing=False --output-dir $(OUTPUT) notebooks/*.ipynb

# Any warning, such as a broken link, fails the build.
docs: .venv-docs/installed
	.venv-docs/bin/sphinx-build -q -E -W --keep-going -c docs . build/docs
	@echo "Open build/docs/index.html"

# Opens the site in a headless browser. It needs chromium and chromedriver on the PATH.
check-docs: docs
	.venv-docs/bin/python -m pytest -q .ci/test_site.py

lint: .venv-lint/installed
	.venv-lint/bin/ruff check .
	.venv-lint/bin/ruff format --check .
	.venv-lint/bin/mypy

check-install:
	PYTHON=$(PYTHON) bash .ci/check-install wheel

.venv-%/installed: setup.cfg
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/python -m pip install --quiet --no-compile -e ".$(if $(filter demo,$*),,[$*])"
	touch $@
