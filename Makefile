ifeq ($(OS),Windows_NT)
PYTHON ?= python
endif
PYTHON ?= python3

.PHONY: run test bench gpu

run test bench gpu:
	$(PYTHON) scripts/tasks.py $@
