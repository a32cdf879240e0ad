PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PEERS := .venv-bench
CHECKED := .venv-sanitize
NATIVE := CMakeLists.txt $(shell find hybrid_ssm/native/src -type f)
# Most modules of torch and transformers are never imported, so compiling them all is a waste.
INSTALL := -m pip install --quiet --disable-pip-version-check --no-compile --constraint constraints.txt
REQUIREMENTS := import tomllib; p = tomllib.load(open("pyproject.toml", "rb"))["project"]; \
  print(*sum(p["optional-dependencies"].values(), p["dependencies"]), sep="\n")

.PHONY: setup demo test lint docs bench sanitize

setup: $(VENV)/.dependencies $(VENV)/.installed

$(BIN)/python $(PEERS)/bin/python $(CHECKED)/bin/python:
	$(PYTHON) -m venv $(@:/bin/python=)

# Apart from the package, so that make --jobs 2 fetches them while the core compiles.
$(VENV)/.dependencies: pyproject.toml constraints.txt | $(BIN)/python
	@echo 'Installing the dependencies into $(VENV)'
	@$(BIN)/python -c '$(REQUIREMENTS)' > $(VENV)/requirements.txt
	@$(BIN)/python $(INSTALL) --requirement $(VENV)/requirements.txt
	@touch $@

# Installing also compiles the core, so a change to the C++ installs again.
$(VENV)/.installed: pyproject.toml $(NATIVE) | $(BIN)/python
	@echo 'Compiling the core, which takes a few minutes'
	@$(BIN)/python $(INSTALL) --no-deps --editable .
	@touch $@

$(PEERS)/.installed: pyproject.toml constraints.txt benchmarks/peers.txt $(NATIVE) | $(PEERS)/bin/python
	$(PEERS)/bin/python $(INSTALL) --editable . --requirement benchmarks/peers.txt
	touch $@

$(CHECKED)/.installed: pyproject.toml constraints.txt $(NATIVE) | $(CHECKED)/bin/python
	CXXFLAGS='-fsanitize=address,undefined -fno-sanitize-recover=all -D_GLIBCXX_ASSERTIONS' \
	$(CHECKED)/bin/python $(INSTALL) --editable '.[dev]' --config-settings build-dir=build/sanitize
	touch $@

demo: setup
	$(BIN)/python scripts/demo.py

test: setup
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist loadfile

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: setup
	$(BIN)/mkdocs build --strict

bench: $(PEERS)/.installed
	$(PEERS)/bin/python -m benchmarks.speed

# Python is not built with the sanitizer, so its runtime has to be loaded first. Linux only.
sanitize: $(CHECKED)/.installed
	LD_PRELOAD="$$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
	ASAN_OPTIONS=detect_leaks=0 $(CHECKED)/bin/python -m pytest --capture=sys \
	tests/native tests/inference tests/learning tests/nn -k 'not (torch or gradcheck or 10000)'
