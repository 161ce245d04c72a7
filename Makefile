# Needs only Python 3.11 or newer, and Node 20 for the TypeScript client and its storefront.
# Everything is installed into .venv, at the versions in constraints.txt.
PYTHON ?= python3
BIN := .venv/bin
# uv installs in seconds what takes pip a minute. pip steps in where only it is set up for the index.
INSTALL = $(BIN)/uv pip install --quiet --system-certs --compile-bytecode --python $(BIN)/python -c constraints.txt $(1) \
	|| $(BIN)/python -m pip install --quiet -c constraints.txt $(1)

NODE_BIN := typescript/node_modules/.bin
NPM = npm install --silent --no-audit --no-fund --ignore-scripts

.PHONY: demo console storefront install javascript test lint docs reference kafka soak bench docker-check cdc-check versions-check constraints

demo: install
	$(BIN)/lensq demo

console: install
	$(BIN)/lensq demo --console $(ARGS)

storefront: install javascript
	$(BIN)/python examples/storefront/run.py

install: .venv/installed

javascript: typescript/dist/index.js examples/storefront/node_modules

test: .venv/installed-dev
	$(BIN)/pytest --numprocesses 2 --dist loadfile $(ARGS)

lint: .venv/installed-dev javascript
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/buf lint
	$(NODE_BIN)/biome ci --error-on-warnings
	$(NODE_BIN)/tsc --project examples/storefront

docs: .venv/installed-docs
	rm -rf site
	$(BIN)/python docs/build.py site

reference: install typescript/node_modules
	$(BIN)/python docs/generate.py
	cd typescript && npm run --silent generate

kafka: install
	$(BIN)/python -m harness.kafka $(ARGS)

soak: .venv/installed-dev
	$(BIN)/python -m harness.soak $(ARGS)

bench: .venv/installed-bench
	$(BIN)/python -m benchmarks $(ARGS)

docker-check: .venv/installed-dev
	$(BIN)/python -m docker.check $(ARGS)

cdc-check: .venv/installed-dev
	$(BIN)/pytest -s -o timeout=1500 tests/system/check_registry.py tests/system/check_debezium.py

versions-check: $(BIN)/uv
	$(BIN)/python -m harness.versions lowest $(ARGS)
	$(BIN)/python -m harness.versions newest $(ARGS)

constraints: $(BIN)/uv
	$(BIN)/uv pip compile --quiet --system-certs --universal --python-version 3.11 --all-extras \
		--no-header --no-annotate pyproject.toml --output-file constraints.txt

$(BIN)/uv:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "lensq needs Python 3.11 or newer: try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check uv==0.13.15

.venv/installed: pyproject.toml constraints.txt | $(BIN)/uv
	@echo "Installing lensq into .venv"
	@$(call INSTALL,-e .)
	@touch $@

.venv/installed-%: pyproject.toml constraints.txt | $(BIN)/uv
	@echo "Installing lensq[$*] into .venv"
	@$(call INSTALL,-e '.[$*]')
	@touch $@

typescript/node_modules: typescript/package.json
	cd typescript && $(NPM)
	@touch $@

typescript/dist/index.js: $(wildcard typescript/src/*.ts) typescript/node_modules
	$(NODE_BIN)/tsc --project typescript --noEmitOnError

examples/storefront/node_modules: examples/storefront/package.json | typescript/dist/index.js
	cd examples/storefront && $(NPM)
	@touch $@
