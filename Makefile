PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The tests that sample no posterior.
QUICK := $(addprefix tests/,test_layout.py io space spectrum observations model process \
	geostat release/test_interface.py)
TUTORIALS ?= $(basename $(notdir $(wildcard tutorials/*.py)))

.PHONY: demo test check lint docs pictures tutorials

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

tutorials: $(addprefix tutorial-,$(TUTORIALS))

# A warning, such as that of a fit which has not converged, stops it.
tutorial-%: $(VENV)/tutorials
	mkdir -p build/tutorials
	$(BIN)/jupytext --to ipynb --output build/tutorials/$*.ipynb tutorials/$*.py
	PATH="$(abspath $(BIN)):$$PATH" PYTHONWARNINGS=error::UserWarning \
		jupyter-nbconvert --config tutorials/nbconvert.json --execute --to notebook \
		--output-dir build/tutorials --output $* build/tutorials/$*.ipynb
	rm -rf docs/tutorials/$*
	$(BIN)/jupyter-nbconvert --config tutorials/nbconvert.json build/tutorials/$*.ipynb

tutorial-survey-index: build/tutorials/pcod.csv build/tutorials/qcs_grid.csv

build/tutorials/%.csv:
	mkdir -p build/tutorials
	Rscript -e 'write.csv(sdmTMB::$*, "$@", row.names = FALSE)'

$(VENV)/tutorials: $(VENV)/installed
	$(BIN)/pip install --quiet --editable '.[tutorials]'
	touch $@

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable '.[test]'
	touch $@

$(VENV)-demo/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)-demo
	$(VENV)-demo/bin/pip install --quiet --editable '.[geo]'
	touch $@
