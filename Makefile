VENV ?= .venv
PYTHON ?= python3
BIN := $(VENV)/bin

.PHONY: demo docs test test-floors

demo: $(VENV)/.installed-demo
	$(BIN)/python -m torchcp_noise.demo

docs: $(VENV)/.installed-docs
	$(BIN)/python -m mkdocs build

test: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/python -m pytest -q -n 2 --dist loadfile

# The tests at the lowest versions that the package admits, in an environment of their own.
# Old libraries warn of one another, so there only this package's warnings are errors.
FLOORS ?= $(VENV)-floors

test-floors:
	$(PYTHON) -m venv $(FLOORS)
	$(FLOORS)/bin/python -m pip install --quiet --constraint floors.txt --editable ".[dev]"
	$(FLOORS)/bin/python -m pytest -q -n 2 --dist loadfile -o filterwarnings=ignore \
		-W error::torchcp_noise.SmallSampleWarning -W error::torchcp_noise.NoiseMismatchWarning

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# Commands run from the checkout, which comes first on the path, so one environment serves many.
$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
