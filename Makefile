BIN := .venv/bin

.PHONY: install bench test lint reports

install: .venv/installed

bench: install
	$(BIN)/anisobench run partial

test: install
	$(BIN)/pytest -n 2 -q

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright

reports: install
	$(BIN)/python scripts/publish.py

$(BIN)/python:
	python=$$(sh .ci/find-python) && "$$python" -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install -c constraints.txt -e ".[dev]"
	touch $@
