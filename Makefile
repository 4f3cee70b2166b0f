PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed
KERNELS := $(shell find reconciliation -name '*.pyx' -o -name '*.pxd') reconciliation/compute/compiler.py hatch_build.py

.PHONY: demo test up install lint test-scheduler test-compose compose bench stress mix kills limits fuzz sanitize floors promises

demo: $(READY)  ## Run the weekly DAG on a sample, and print the checks
	@$(BIN)/python -m scripts.demo

test: $(READY)
	$(BIN)/pytest -n 2 $(ARGS)

up: $(READY)  ## Airflow's UI on loopback, without Docker
	@$(BIN)/python -m scripts.up $(ARGS)

install: $(READY)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

test-scheduler: $(READY)  ## A real scheduler on PostgreSQL, and the UI in Chromium; needs both installed
	$(BIN)/pytest -v tests/service/real_scheduler.py $(ARGS)

test-compose: $(READY)  ## The compose file's services as processes; needs PostgreSQL and SeaweedFS
	$(BIN)/pytest -v tests/service/compose_stack.py $(ARGS)

compose: .env  ## Airflow on PostgreSQL and an S3 store, in Docker
	docker compose up --build

bench: $(READY)
	$(BIN)/python -m benchmarks $(ARGS)

stress: $(READY)
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m tests.campaigns.stress $(ARGS)

mix: $(READY)
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m tests.campaigns.mix $(ARGS)

kills: $(READY)
	$(BIN)/python -m tests.campaigns.kills $(ARGS)

limits: $(READY)
	$(BIN)/python -m tests.campaigns.limits $(ARGS)

fuzz: $(READY)
	$(BIN)/python -m tests.campaigns.fuzz $(ARGS)

sanitize: $(READY)
	scripts/sanitize $(ARGS)

promises: $(READY)
	$(BIN)/pytest tests/promises/release_*.py

floors: $(READY)
	scripts/floors

.env:
	umask 077 && $(PYTHON) -m scripts.compose_secrets > $@

# uv takes seconds where pip takes minutes.
$(READY): requirements.txt pyproject.toml $(KERNELS)
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or newer is needed: make PYTHON=python3.11")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	test -x $(BIN)/uv || $(BIN)/pip install --quiet uv
	CFLAGS="$(CFLAGS) $$($(BIN)/python scripts/python_headers.py .venv/headers)" $(BIN)/uv pip install --quiet \
		--compile-bytecode --python $(BIN)/python --requirement requirements.txt --editable . \
		--reinstall-package forecast-reconciliation
	$(BIN)/python -m compileall -q reconciliation plugins
	touch $@

.DELETE_ON_ERROR:
