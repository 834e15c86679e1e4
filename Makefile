# `make run ARGS="problem=ou_ball"` and `make test ARGS="-k resume"` pass arguments on.
# PYTHON=python3.12 chooses the Python of .venv, and TORCH="torch==2.9.1" its torch.
BIN := .venv/bin

.PHONY: run test test-slow lint docs install

run: install
	$(BIN)/python scripts/train.py alpha=0.1 $(ARGS)

test: install
	$(BIN)/python -m pytest -m "not slow" $(ARGS)

test-slow: install
	$(BIN)/python -m pytest -m slow $(ARGS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: install
	$(BIN)/mkdocs build

install:
	@$(or $(PYTHON),python3) scripts/install.py
