# Every target builds the virtual environment that it needs. Pass options as ARGS="...".
PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
export PATH := $(BIN):$(PATH)

.PHONY: help demo test lint kafka bench quality judge speed console-speed learning chaos

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / {printf "make %-13s %s\n", $$1, $$2}' Makefile

demo: $(VENV)/.has-demo ## Train on the laser series, stream it through Kafka, watch the alarms and open the console
	"$(BIN)/lkis-stream" demo $(ARGS)

test: $(VENV)/.has-dev ## Run every test; those on Apache Kafka need Java 17 and Maven
	"$(BIN)/python" -m pytest --numprocesses 2 --dist loadfile $(ARGS)

lint: $(VENV)/.has-dev ## Check style, types and the direction of imports
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	"$(BIN)/mypy"
	"$(BIN)/lint-imports"

kafka: ## Run Apache Kafka on 127.0.0.1:9092 until Ctrl-C
	$(PYTHON) -m devtools.kafka_cluster $(ARGS)

bench: $(VENV)/.has-bench ## Repeat the paper's experiments
	"$(BIN)/python" -m bench.paper $(ARGS)

quality: $(VENV)/.has-bench ## Measure detection quality beside the baselines
	"$(BIN)/python" -m bench.quality $(ARGS)

judge: $(VENV)/.has-bench ## Fit the detector's judge on labelled and generated faults
	"$(BIN)/python" -m bench.judge $(ARGS)

speed: $(VENV)/.has-dev ## Measure throughput, latency and memory beside the peers
	"$(BIN)/python" -m bench.speed $(ARGS)

console-speed: $(VENV)/.has-dev ## Measure the console with 100,000 streams and a million incidents
	"$(BIN)/python" -m bench.console $(ARGS)

learning: $(VENV)/.has-dev ## Measure the learner, from a topic without a model
	"$(BIN)/python" -m bench.learning $(ARGS)

chaos: $(VENV)/.has-dev ## Crash daemons and brokers, then check every record
	"$(BIN)/python" -m bench.chaos $(ARGS)

$(VENV)/bin/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(VENV)/bin/pip
	"$(BIN)/python" -m pip install --editable '.[$*]'
	@touch $@
