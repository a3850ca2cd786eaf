PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready

.PHONY: demo test setup

demo: $(READY)
	$(BIN)/cd-buffer demo

test: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest

setup: $(READY)

# If $(PYTHON) has Detectron2, the environment sees its packages, so that Detectron2 is used.
$(READY): setup.py
	test -x $(BIN)/python || $(PYTHON) -m venv .venv $$($(PYTHON) -c \
		"from importlib.util import find_spec; print('--system-site-packages' * bool(find_spec('detectron2')))")
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[dev]"
	$(BIN)/cd-buffer install-detectron2
	touch $@
