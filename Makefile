PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-quick test-lowest test-oldest-ray launch streamed-job mutations manual lint install benchmark

demo: $(VENV)/.product  ## prove the best 3 clusters of scikit-learn's wine data
	@mkdir -p build
	$(BIN)/python -c "from sklearn.datasets import load_wine; import numpy; wine = load_wine(); \
	numpy.savetxt('build/wine.csv', wine.data, '%g', ',', header=','.join(wine.feature_names), comments='')"
	$(BIN)/sossdp solve build/wine.csv -k 3 --standardize --out build/wine --certificate build/wine.proof
	$(BIN)/sossdp verify build/wine.proof build/wine.csv
	@echo "The report is build/wine/report.html"

test: install
	$(BIN)/python -m pytest -n 2 --dist loadgroup $(TESTS)

test-quick: install  ## no Ray, browser or slow test, and fewer random cases
	HYPOTHESIS_PROFILE=brief $(BIN)/python -m pytest -n auto -m "not slow" $(TESTS)

test-lowest:  ## the quick tests, on the lowest allowed version of every dependency
	$(PYTHON) -m venv --clear build/lowest
	$(PYTHON) tests/lowest.py > build/lowest/constraints.txt
	build/lowest/bin/pip install --quiet --editable ".[dev]" --constraint build/lowest/constraints.txt
	HYPOTHESIS_PROFILE=brief build/lowest/bin/python -m pytest -n auto -m "not slow" $(TESTS)

test-oldest-ray:  ## the engine's tests, on the oldest Ray for one machine, and for several
	$(PYTHON) -m venv build/oldest-ray
	build/oldest-ray/bin/pip install --quiet --editable ".[dev]" "ray[data,default]==2.52.0"
	build/oldest-ray/bin/python -m pytest tests/engine/test_ray.py
	build/oldest-ray/bin/pip install --quiet "ray[data,default]==2.54.0"
	build/oldest-ray/bin/python -m pytest tests/engine/test_cluster.py

launch: install  ## `ray up` on three hosts made of namespaces; as root
	$(BIN)/python -m tests.engine.launch

streamed-job: install  ## stream from MinIO on three nodes, and kill one; as root
	$(BIN)/python -m tests.engine.streamed_job

mutations: install  ## break each bound and margin in turn, and see a test fail
	$(BIN)/python -m tests.mutations

manual: install  ## in build/manual
	$(BIN)/mkdocs build --strict

lint: install manual
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: $(VENV)/.product  ## make benchmark DATA=folder
	$(BIN)/python -m pip install --quiet --editable ".[benchmark]"
	$(BIN)/python -m benchmarks $(DATA) $(OPTIONS)

install: $(VENV)/.dev

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.product: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	@touch $@ $(VENV)/.product
