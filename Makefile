# Every target but gpu-check sets up what it needs in a virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The version that the tests are run with. TORCH=torch takes the newest.
TORCH ?= torch==2.13.0
INSTALL := $(BIN)/python -m pip install --no-compile
PYTEST := -n auto --maxprocesses 8 --dist worksteal
KERNEL_TESTS := tests/conformance tests/layer/test_kernels.py
SOURCES := $(shell find csrc build_support -type f -not -name '*.pyc') setup.py pyproject.toml

.PHONY: demo wheel test lint bench rivals sanitize gpu-check gpu-rehearsal gpu-report clean
.PHONY: test-slow test-marked test-install test-clang test-arm test-models test-oldest test-triton test-quality test-jobs

demo: $(VENV)/extra-forecast
	$(BIN)/yformer demo

# A wheel for other Linux machines, in dist/. Its tag names the oldest glibc that it runs on.
wheel: $(VENV)/extra-wheel
	rm -rf build/wheel
	$(BIN)/python -m pip wheel --no-deps --wheel-dir build/wheel .
	PATH="$(abspath $(BIN)):$$PATH" auditwheel repair --wheel-dir dist build/wheel/*.whl

test: $(VENV)/cuda
	$(BIN)/python -m pytest $(PYTEST) -m 'not slow'

# What takes too long for `make test`. It needs what each part does.
test-slow: test-marked test-clang test-arm test-models test-triton test-quality test-jobs sanitize

# The tests that are marked as slow.
test-marked: $(VENV)/cuda
	$(BIN)/python -m pytest $(PYTEST) -m slow

# The CPU core as Clang builds it. It is built apart, and found first on the path.
CLANG ?= clang++
test-clang: $(VENV)/extra-test
	CXX=$(CLANG) PROBSPARSE_CUDA=0 $(BIN)/python setup.py -q build_ext \
		--build-lib build/clang --build-temp build/clang
	$(BIN)/pytest -o 'pythonpath=build/clang tests .' $(PYTEST) $(KERNEL_TESTS) -k 'avx2 or baseline'

# The NEON kernels, under qemu-user. The second processor has no dot product instruction.
test-arm: $(VENV)/extra-test
	PYTHON=$(BIN)/python tests/arm/run.sh $(PYTEST) $(KERNEL_TESTS) -k baseline
	QEMU_CPU=cortex-a53 PYTHON=$(BIN)/python tests/arm/run.sh $(PYTEST) \
		tests/conformance/test_blocks.py -k 'baseline and random'

# `convert` on a tiny model of every type that transformers has.
test-models: $(VENV)/extra-test $(VENV)/extra-peers
	PROBSPARSE_EVERY_MODEL=1 $(BIN)/pytest $(PYTEST) tests/integrations/test_every_model.py

# The blocks variant's perplexity and retrieval on a pretrained model, which it downloads.
test-quality: $(VENV)/extra-test
	PROBSPARSE_QUALITY=1 $(BIN)/pytest tests/integrations/test_quality.py

# The forecaster's errors on the seven jobs, whose files are in $(YFORMER_DATA)/jobs.
test-jobs: $(VENV)/extra-test
	YFORMER_JOBS=1 $(BIN)/pytest tests/forecasting/benchmark/test_jobs.py

# On the least version of everything that pyproject.toml allows. That torch is gigabytes.
OLDEST_PYTHON ?= python3.10
test-oldest:
	mkdir -p build
	sed -n '/^\(dependencies\|forecast\) = /,/]/s/.*"\(.*\)>=\(.*\)",/\1==\2/p' pyproject.toml > build/oldest.txt
	grep -o 'transformers>=[0-9.]*' pyproject.toml | sed 's/>=\(.*\)/==\1.*/' >> build/oldest.txt
	test -d build/oldest || $(OLDEST_PYTHON) -m venv build/oldest
	PROBSPARSE_CUDA=0 build/oldest/bin/pip install --no-compile -r build/oldest.txt --editable . \
		pytest pytest-xdist pytest-benchmark hypothesis pybind11 ninja
	build/oldest/bin/pytest $(PYTEST) --ignore tests/gpu -m 'not slow' -k 'not triton and not cuda'

# The oldest, a middle and the newest Triton that we claim. Each is found first on the path, with a
# NumPy that the older interpreters can run on.
TRITONS ?= 3.3.1 3.6.0 3.9.0
test-triton: $(addprefix test-triton-,$(TRITONS))
test-triton-%: $(VENV)/extra-test
	test -d build/triton-$* || $(INSTALL) --no-deps --target build/triton-$* triton==$* 'numpy<2.4'
	PYTHONPATH=build/triton-$* $(BIN)/python -m bench.gpu.triton_compile $(if $(filter 3.3.%,$*),--may-spill)
	PYTHONPATH=build/triton-$*:. $(BIN)/python tests/gpu/settled_launches.py
	PYTHONPATH=build/triton-$* $(BIN)/pytest $(PYTEST) tests/conformance -k 'triton and random'

# From a wheel, an sdist and a git URL. It also downloads the default torch, which is gigabytes.
test-install:
	PYTHON='$(PYTHON)' TORCH='$(TORCH)' tests/install.sh

lint: $(VENV)/extra-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	git ls-files '*.h' '*.cpp' '*.cu' '*.cuh' | xargs $(BIN)/clang-format --dry-run --Werror

# AMD's attention kernels, which the benchmarks then race. They are built for one version of torch,
# and PACE would pin transformers.
rivals: $(VENV)/extra-test
	$(INSTALL) --no-deps zentorch==2.13.0.2 amd-pace==1.3.0 deprecated wrapt

bench: $(VENV)/cuda
	$(BIN)/python -m pytest bench/ --benchmark-only

# The CPU core, and the CUDA kernels on their stand-in, under AddressSanitizer and UBSan. The core
# is built apart, and found first on the path.
SANITIZE := -fsanitize=address,undefined -fno-sanitize-recover=all
sanitize: export CXXFLAGS := $(SANITIZE) -O1 -g1
sanitize: export LDFLAGS := $(SANITIZE)
sanitize:
	env -u CXXFLAGS -u LDFLAGS $(MAKE) $(VENV)/extra-test
	PROBSPARSE_CUDA=0 $(INSTALL) --no-deps --upgrade --target build/sanitize .
	LD_PRELOAD="$$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
		ASAN_OPTIONS=detect_leaks=0 $(BIN)/pytest -o 'pythonpath=build/sanitize tests .' -s -n auto \
		--maxprocesses 8 tests/conformance tests/attention/test_cpu.py tests/attention/test_ops.py \
		tests/attention/test_memory.py tests/layer tests/gpu/test_cuda.py -k 'not triton and not removing'

# For someone with a card. It uses $(PYTHON) as it is, and needs no network.
OUT ?= build/gpu-check/results
gpu-check:
	$(PYTHON) -m bench.gpu.check --out '$(OUT)'

# Every step of gpu-check at small sizes, without a card.
gpu-rehearsal: $(VENV)/cuda
	rm -rf build/gpu-check/rehearsal
	$(BIN)/python -m bench.gpu.check --rehearse --out build/gpu-check/rehearsal

# Compiles every GPU kernel for every target, and prints the counts. Needs no GPU.
gpu-report: $(VENV)/cuda
	$(BIN)/python -m bench.gpu.triton_compile --all
	TRITON_INTERPRET=1 $(BIN)/python -m bench.gpu.triton_traffic
	$(BIN)/python -m bench.gpu.cuda_compile
	$(BIN)/python -m bench.gpu.memory

clean:
	rm -rf $(VENV) build demo *.egg-info *.so _probsparse_cuda.py

$(VENV)/created:
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) '$(TORCH)'
	touch $@

# Without a card, the demo does not wait for the CUDA kernels.
$(VENV)/installed: $(VENV)/created $(SOURCES)
	PROBSPARSE_CUDA=$${PROBSPARSE_CUDA-$$(nvidia-smi -L >/dev/null 2>&1 || echo 0)} \
		$(INSTALL) --editable .
	touch $@

# The tests want them wherever there is an nvcc, so this adds them.
$(VENV)/cuda: $(VENV)/extra-test
	$(BIN)/python -c 'import _probsparse_cuda' 2>/dev/null || $(BIN)/python -m build_support
	touch $@

# Installs an extra's packages without building the kernels again.
$(VENV)/extra-%: $(VENV)/installed
	$(INSTALL) 'probsparse[$*]'
	touch $@
