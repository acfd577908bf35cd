PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.ready
PEERS := $(VENV)/.peers

.PHONY: demo docs test test-core test-slow test-slurm test-ngspice test-calculix test-dakota test-peers test-oldest kills lint pictures figures speed accuracy outputs goals choices optima durability noise

$(READY): pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@

$(PEERS): $(READY)
	$(BIN)/python -m pip install --quiet --editable '.[bench,real]'
	touch $@

demo: $(READY)
	rm -rf results/demo
	$(BIN)/jesloo run configs/paper_example.toml --out results/demo/paper_example
	$(BIN)/jesloo run configs/heat_plate.toml --out results/demo/heat_plate
	$(BIN)/jesloo report results/demo/heat_plate
	$(BIN)/jesloo run configs/heat_plate_field.toml --out results/demo/heat_plate_field
	$(BIN)/python experiments/paper_figure_1.py --out results/demo
	$(BIN)/python experiments/algorithm_1.py --out results/demo
	@echo; echo "Open these:"; find results/demo -name '*.png' -o -name '*.html' | sort

docs: $(READY)
	$(BIN)/mkdocs build --strict
	@echo "Open site/index.html"

test: $(READY)
	$(BIN)/python -m pytest -n 2 --dist loadfile

test-core: $(READY)
	$(BIN)/python -m pytest -n 2 -m core

test-slow: $(READY)
	$(BIN)/python -m pytest -n 2 -m slow

test-slurm: $(READY)
	tests/with_slurm.sh $(BIN)/python -m pytest -m slurm

test-ngspice test-calculix test-dakota: test-%: $(READY)
	tests/with_solvers.sh $* $(BIN)/python -m pytest -m solver -k $*

test-peers: $(PEERS)
	$(BIN)/python -m pytest -m peer

test-oldest:
	$(PYTHON) -m venv --clear $(VENV)-oldest
	$(PYTHON) tests/oldest.py >$(VENV)-oldest/constraints.txt
	$(VENV)-oldest/bin/python -m pip install --quiet --constraint $(VENV)-oldest/constraints.txt \
		--editable '.[dask,fem,umbridge]' hypothesis pandas pytest pytest-xdist umbridge
	$(VENV)-oldest/bin/python -m pytest -n 2 --dist loadfile

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo

pictures: $(READY)
	tests/with_solvers.sh ngspice tests/with_solvers.sh calculix $(BIN)/python experiments/pictures.py

figures: $(READY)
	$(BIN)/python experiments/paper_figure_1.py --seeds 20
	$(BIN)/python experiments/paper_figure_2.py
	$(BIN)/python experiments/paper_starts.py
	$(BIN)/jesloo sweep configs/paper_rivals.toml --out results/paper_rivals
	$(BIN)/jesloo compare results/paper_rivals

speed: $(PEERS)
	$(BIN)/python experiments/waiting.py
	$(BIN)/python experiments/speed.py

accuracy: $(PEERS)
	$(BIN)/python experiments/peer_figures.py
	$(BIN)/python experiments/accuracy.py
	$(BIN)/python experiments/false_confidence.py

outputs: $(PEERS)
	$(BIN)/python experiments/output_peers.py
	$(BIN)/python experiments/output_accuracy.py
	$(BIN)/python experiments/output_scaling.py

goals: $(PEERS)
	tests/with_solvers.sh dakota $(BIN)/python experiments/goals.py

choices: $(PEERS)
	tests/with_solvers.sh calculix $(BIN)/python experiments/choices.py

optima: $(PEERS)
	$(BIN)/python experiments/optima.py

durability: $(READY)
	$(BIN)/python experiments/durability.py

kills: $(READY)
	$(BIN)/python experiments/kills.py

noise: $(READY)
	$(BIN)/python experiments/open_problems.py
