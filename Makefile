# Every target sets up what it needs, in a virtual environment inside this folder.
PYTHON ?= python3

.PHONY: demo test lint test-oldest test-cuda bench clean

demo: .venv-demo/ready
	.venv-demo/bin/gpuls demo

# The workers already fill the cores, so each gets one BLAS thread.
test: .venv/ready
	OPENBLAS_NUM_THREADS=1 .venv/bin/pytest -q -n auto --dist loadgroup $(ARGS)

lint: .venv/ready
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/lint-imports

# A quick pass over each call and each extra, at the least versions that pyproject.toml allows.
QUICK = tests/test_examples.py tests/test_interface.py tests/test_torch.py tests/operators tests/io \
	tests/cli/test_other_programs.py tests/cli/test_pictures.py \
	tests/estimators/test_estimators.py tests/problems/test_batches.py
test-oldest: .venv-oldest/ready
	OPENBLAS_NUM_THREADS=1 SCIPY_ARRAY_API=1 .venv-oldest/bin/pytest -q -n auto --device cpu \
		-W ignore::DeprecationWarning $(QUICK)

test-cuda: .venv-cuda/ready .venv/ready
	OPENBLAS_NUM_THREADS=1 .venv-cuda/bin/python -m pytest -q -n auto --dist loadgroup --device rig $(ARGS)

bench: .venv-bench/ready
	.venv-bench/bin/python -m bench $(ARGS)

clean:
	rm -rf .venv .venv-* build

# The rig uses private names of these. It also needs g++.
RIG = cupy-cuda13x==14.2.0 nvmath-python==1.1.0
SITE = -c "import sysconfig; print(sysconfig.get_path('purelib'))"
# Set TORCH to a CPU build, such as "torch --index-url ...", to spare the download of its CUDA one.
TORCH ?= torch==2.13.0

# --no-compile: most of what is installed is never imported, and compiling it all takes minutes.
# What is imported must then be cached, whatever the caller's shell says.
unexport PYTHONDONTWRITEBYTECODE
define environment
$(PYTHON) -m venv $(@D)
$(@D)/bin/pip install --quiet --no-compile --disable-pip-version-check $(1)
touch $@
endef

.venv-demo/ready: pyproject.toml
	$(call environment,-e .)

.venv/ready: pyproject.toml
	$(call environment,-e ".[test]" $(TORCH))

.venv-oldest/ready: pyproject.toml
	$(call environment,-e ".[test]" $$($(PYTHON) tests/oldest.py))

# It borrows the test tools of .venv, which stays free of CUDA.
.venv-cuda/ready: pyproject.toml | .venv/ready
	$(call environment,-e ".[cuda13]" $(RIG))
	.venv/bin/python $(SITE) > "$$(.venv-cuda/bin/python $(SITE))/tools.pth"

.venv-bench/ready: pyproject.toml
	$(call environment,-e ".[bench]" $(TORCH))
	$(@D)/bin/pip install --quiet --no-deps qpth  # it asks for an older NumPy than it needs
