PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
PROTOS := $(shell cd proto && find . -name '*.proto' | sed 's|^\./||' | sort)

.PHONY: demo test lint proto check-proto docs check-docs bench install

demo: $(VENV)/.installed
	$(BIN)/tieline demo

test: install
	$(BIN)/tieline-node compile
	$(BIN)/pytest -n 2 -m "not faults and not soak and not containers and not cluster and not browser and not installs and not upgrade"

lint: install check-proto check-docs
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/buf lint proto

proto: install
	$(BIN)/protoc -I proto --python_out=node --pyi_out=node $(PROTOS)

check-proto: install
	@fresh=$$(mktemp -d) && trap 'rm -rf "$$fresh"' EXIT && \
	$(BIN)/protoc -I proto --python_out="$$fresh" --pyi_out="$$fresh" $(PROTOS) && \
	diff -r -x __pycache__ -x '*[!2].py' "$$fresh/tieline_node/wire" node/tieline_node/wire || \
	{ echo "The generated protobuf code is out of date: run make proto." >&2; exit 1; }

docs: install
	$(BIN)/python scripts/manual/write_reference.py
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

check-docs: install
	$(BIN)/python scripts/manual/write_reference.py --check
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

bench: install
	$(BIN)/python benchmarks/run_all.py

install: $(VENV)/.installed-dev

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Tieline needs Python 3.11 or later: set PYTHON.")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install --quiet -c constraints.txt -e .
	touch $@

$(VENV)/.installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install --quiet -c constraints.txt -e ".[dev]"
	touch $@ $(VENV)/.installed
