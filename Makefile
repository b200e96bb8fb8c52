ifeq ($(OS),Windows_NT)
PYTHON ?= python
endif
PYTHON ?= python3

.PHONY: run test bench

run test bench:
	$(PYTHON) scripts/tasks.py $@
