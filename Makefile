PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo docs test lint pytest compatibility

demo: .venv/installed
	$(BIN)/awa-compare

# The manual as a site, in build/site. A broken link fails the build.
docs: .venv/installed
	$(BIN)/python docs/stage.py
	$(BIN)/zensical build --strict --clean

# Side by side, so that the checks use the time in which tests wait.
test: .venv/installed
	$(MAKE) --jobs 2 pytest docs lint

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	nice -n 19 $(BIN)/mypy

pytest: .venv/installed
	$(BIN)/pytest -q -n 2 --dist loadgroup

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[experiments,dev]"
	touch $@

# Other libraries' models, in an environment of their own: it takes several gigabytes, so CI leaves it out.
compatibility: .venv-compatibility/installed
	.venv-compatibility/bin/pytest -q compatibility

.venv-compatibility/installed: pyproject.toml compatibility/requirements.txt compatibility/requirements-no-deps.txt
	$(PYTHON) -m venv .venv-compatibility
	.venv-compatibility/bin/pip install --quiet --upgrade pip
	.venv-compatibility/bin/pip install --quiet --editable . --requirement compatibility/requirements.txt
	.venv-compatibility/bin/pip install --quiet --no-deps --requirement compatibility/requirements-no-deps.txt
	touch $@
