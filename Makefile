# Every target sets up its own virtual environment. Choose another Python with PYTHON=python3.12.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PYTEST = $(BIN)/python -m pytest $(PYTEST_FLAGS)

.PHONY: demo test test-manual test-slow calibration evidence lint docs notebooks bench

demo: $(VENV)/.has-base
	@$(BIN)/python examples/demo.py

test: $(VENV)/.has-test
	VENV="$(VENV)" $(PYTHON) run.py test $(PYTEST_FLAGS)

test-manual: $(VENV)/.has-test
	$(PYTEST) -m manual

test-slow: $(VENV)/.has-test
	$(PYTEST) -m slow -rP

calibration: $(VENV)/.has-test
	$(PYTEST) -m slow -rP tests/sampling/test_calibration.py tests/sampling/test_discrete_calibration.py

evidence: $(VENV)/.has-test
	$(PYTEST) -m slow -rP tests/simulation tests/structure/terms/test_terms_studies.py tests/diagnostics/verdict/test_verdict.py tests/data/response

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.has-docs
	$(BIN)/mkdocs build --strict

notebooks: $(VENV)/.has-test
	$(BIN)/python -m tests.manual.notebooks

# Its own environment for each Python, since the baselines bring JAX.
bench: BENCH_VENV = .venv-bench-$(shell $(PYTHON) -c 'import sys; print(*sys.version_info[:2], sep=".")')
bench:
	$(MAKE) VENV=$(BENCH_VENV) $(BENCH_VENV)/.has-bench
	@command -v jags >/dev/null || (apt-get update && apt-get install -y jags) >/dev/null 2>&1 || true
	$(BENCH_VENV)/bin/python -m benchmarks $(BENCH_FLAGS)

$(VENV)/.has-%: pyproject.toml
	@VENV="$(VENV)" PIP_FLAGS="$(PIP_FLAGS)" $(PYTHON) run.py install $*
	@touch $@
