PYTHON ?= python3
OLDEST_PYTHON ?= python3.10
BIN := .venv/bin
READY := .venv/.ready
OLDEST := .venv-oldest

.PHONY: demo test test-oldest setup

demo: $(READY)
	$(BIN)/cd-buffer demo

test: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	CUDA_VISIBLE_DEVICES= $(BIN)/pytest --numprocesses 2 --dist loadfile -m "not cuda"
	$(BIN)/pytest tests/test_devices.py -m cuda

# The commands from end to end, and the tests that lean hardest on other libraries.
QUICK := tests/test_devices.py tests/test_stored_formats.py tests/config/test_slips.py \
	tests/data/test_images.py tests/video/test_video_files.py tests/prediction/test_predict_outputs.py \
	tests/benchmark/reporting tests/modeling/test_checkpoints.py tests/modeling/test_libraries.py \
	tests/modeling/test_runtime.py "tests/modeling/test_ultralytics.py::test_a_checkpoint[detect]"

# An old Ultralytics would reset the user's settings, so it gets a folder of its own.
test-oldest: $(OLDEST)/.ready
	rm -rf $(OLDEST)/demo
	$(OLDEST)/bin/cd-buffer demo --output $(OLDEST)/demo
	CUDA_VISIBLE_DEVICES= YOLO_CONFIG_DIR=$(abspath $(OLDEST)) $(OLDEST)/bin/pytest --disable-warnings $(QUICK)

setup: $(READY)

# If $(PYTHON) has Detectron2, the new environment also sees its packages, so that one is used.
SHARE := import importlib.util as u, sysconfig as s; \
	u.find_spec('detectron2') and print(f'import site; site.addsitedir({s.get_path(\"purelib\")!r})')

$(READY): setup.py
	test -x $(BIN)/pip || { $(PYTHON) -m venv .venv && $(PYTHON) -c "$(SHARE)" > \
		"$$($(BIN)/python -c "import sysconfig; print(sysconfig.get_path('purelib'))")/existing.pth"; }
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[dev]"
	$(BIN)/cd-buffer install-detectron2
	touch $@

# Each dependency at the floor that setup.py gives it.
$(OLDEST)/.ready: setup.py
	test -x $(OLDEST)/bin/pip || $(OLDEST_PYTHON) -m venv $(OLDEST)
	grep -oE '"[A-Za-z0-9_-]+>=[^"]+"' setup.py | sed 's/"//g; s/>=/==/' > $(OLDEST)/floors.txt
	$(OLDEST)/bin/python -m pip install --quiet --disable-pip-version-check --editable . \
		--requirement $(OLDEST)/floors.txt hypothesis pytest
	$(OLDEST)/bin/cd-buffer install-detectron2
	touch $@
