# Every target sets up what it needs in a virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# TORCH=torch==2.13.0 pins the version; by default pip chooses.
TORCH ?= torch
SOURCES := $(shell find csrc build_support -type f -not -name '*.pyc') setup.py pyproject.toml

.PHONY: demo test lint bench sanitize clean

demo: $(VENV)/installed
	$(BIN)/yformer demo

test: $(VENV)/extra-test
	$(BIN)/python -m pytest -n auto --maxprocesses 8 --dist worksteal $(PYTEST_FLAGS)

lint: $(VENV)/extra-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	git ls-files '*.h' '*.cpp' '*.cu' '*.cuh' | xargs $(BIN)/clang-format --dry-run --Werror

bench: $(VENV)/extra-bench
	$(BIN)/python -m pytest bench/ --benchmark-only

# The CPU core under AddressSanitizer and UBSan. It is built apart, and found first on the path.
SANITIZE := -fsanitize=address,undefined -fno-sanitize-recover=all
sanitize: $(VENV)/extra-test
	CXXFLAGS='$(SANITIZE) -O1 -g1' LDFLAGS='$(SANITIZE)' PROBSPARSE_CUDA=0 \
		$(BIN)/python setup.py -q build_ext -t build/sanitize/objects -b build/sanitize
	LD_PRELOAD="$$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
		ASAN_OPTIONS=detect_leaks=0 PYTHONPATH=build/sanitize $(BIN)/pytest --capture=sys -n auto \
		--maxprocesses 8 tests/conformance tests/attention/test_cpu.py tests/attention/test_ops.py \
		-k 'not reference and not triton and not cuda'

clean:
	rm -rf $(VENV) build demo *.egg-info *.so

$(VENV)/created:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install '$(TORCH)'
	touch $@

$(VENV)/installed: $(VENV)/created $(SOURCES)
	$(BIN)/python -m pip install --editable .
	touch $@

# Installs an extra's packages without building the kernels again.
$(VENV)/extra-%: $(VENV)/installed
	$(BIN)/python -m pip install 'probsparse[$*]'
	touch $@
