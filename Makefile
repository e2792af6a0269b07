PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The tests that sample no posterior.
QUICK := $(addprefix tests/,test_layout.py io space spectrum observations model process \
	geostat release/test_interface.py)

.PHONY: demo test check lint docs pictures notebooks

demo: $(VENV)-demo/installed
	$(VENV)-demo/bin/python examples/demo.py

test: lint
	$(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder

check: lint
	$(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder $(QUICK)

lint: $(VENV)/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/installed
	$(BIN)/pip install --quiet --editable '.[docs]'
	$(BIN)/zensical build --clean --strict

pictures: $(VENV)/installed
	$(BIN)/python examples/pictures.py

notebooks: $(VENV)/installed
	$(BIN)/pip install --quiet --editable '.[docs]'
	$(BIN)/python notebooks/run.py

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable '.[test]'
	touch $@

$(VENV)-demo/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)-demo
	$(VENV)-demo/bin/pip install --quiet --editable '.[geo]'
	touch $@
