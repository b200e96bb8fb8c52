ifeq ($(OS),Windows_NT)
PYTHON ?= python
endif
PYTHON ?= python3

.PHONY: run test

run test:
	$(PYTHON) scripts/tasks.py $@
