# Every target sets up what it needs in .venv. Source your ROS installation first, if you have one.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet
DONE := .venv/.done
JAZZY := .venv-jazzy
HAS_ROS := $(shell $(PYTHON) -c "import os, rclpy; print(os.environ['ROS_DISTRO'])" 2>/dev/null)
ifneq ($(HAS_ROS),)
# The installation's messages were compiled against its own numpy.
INSTALL += numpy==$(shell $(PYTHON) -c "import numpy; print(numpy.__version__)")
endif

PARTS_OF_BENCHMARKS := browser drives false_closures make_log pose_graph_peers real_data scoring
BENCHMARKS := $(filter-out $(PARTS_OF_BENCHMARKS),$(sort $(basename $(notdir $(wildcard benchmarks/*.py)))))
ONLY := $(BENCHMARKS)
REPORT := out/benchmarks.md
NEEDS_perception := $(DONE)-dev
NEEDS_pose_latency := $(DONE)-ros
NEEDS_registration := $(DONE)-open3d
ifneq ($(filter-out $(BENCHMARKS),$(ONLY)),)
$(error ONLY takes some of: $(BENCHMARKS))
endif

.PHONY: setup bytecode demo test test-jazzy quick benchmarks lint format docs

setup: $(DONE)-ros $(DONE)-dev bytecode

# pip compiles what it installs, but not a checkout, and PYTHONDONTWRITEBYTECODE would leave it so.
bytecode: | $(BIN)/python
	@$(BIN)/python -m compileall -q dcsam_ros

demo: $(DONE)-ros
	$(BIN)/python -m dcsam_ros.ros.bringup.demo --out out/demo

test: setup
	$(BIN)/python -m pytest $(ARGS)

# The nodes on Jazzy's rclpy and numpy 1.26, in an environment of their own without torch.
test-jazzy: $(JAZZY)/.done
	PATH="$(abspath $(JAZZY))/bin:$$PATH" python -m pytest test/ros $(ARGS)

# The estimator and the solver on simulated data. It needs neither ROS nor torch.
quick: $(DONE)-quick
	$(BIN)/python -m pytest test/solver test/slam test/test_layers.py -m "not real_data and not slow" $(ARGS)

# One at a time, or they would time each other. A script that fails does not stop the rest.
benchmarks: SHELL := bash
benchmarks: $(DONE)-package bytecode $(foreach name,$(ONLY),$(NEEDS_$(name)))
	@mkdir -p $(dir $(REPORT))
	@set -o pipefail; { status=0; for name in $(ONLY); do \
		printf '# benchmarks/%s.py\n\n' $$name; \
		$(BIN)/python -u benchmarks/$$name.py || { status=1; printf '\n**%s.py failed.**\n' $$name; }; \
		echo; \
	done; echo "The tables are in $(REPORT)." >&2; exit $$status; } | tee $(REPORT)

lint: setup
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

format: $(DONE)-dev
	$(BIN)/ruff check --fix
	$(BIN)/ruff format

docs: $(DONE)-package
	$(BIN)/python tools/settings_tables.py

# Without Debian's python3-venv, venv fails half way; the next make must not take that as done.
$(BIN)/python:
	@$(PYTHON) -c "import sys; sys.exit(sys.version_info < (3, 11) and 'Python 3.11 or later is needed: make PYTHON=...')"
	$(PYTHON) -m venv $(if $(HAS_ROS),--system-site-packages) .venv || { rm -f $@; exit 1; }

$(DONE)-package: setup.py dcsam_ros/slam/core/_kernels.pyx $(wildcard dcsam_ros/slam/core/kernels/*) | $(BIN)/python
	@echo "Installing dcsam_ros into .venv."
	$(INSTALL) --editable .
	@touch $@

$(DONE)-ros: requirements/ros.txt $(wildcard tools/interfaces/*/msg/*) | $(DONE)-package
ifeq ($(HAS_ROS),)
	@echo "No ROS installation is sourced: installing rclpy from wheels."
	$(INSTALL) --requirement requirements/ros.txt
	$(BIN)/python tools/interfaces/build.py
endif
	@touch $@

$(JAZZY)/.done: setup.py requirements/ros-jazzy.txt $(wildcard tools/interfaces/*/msg/*)
	$(PYTHON) -m venv $(JAZZY)
	$(JAZZY)/bin/python -m pip install --quiet --editable ".[test]" --requirement requirements/ros-jazzy.txt
	$(JAZZY)/bin/python tools/interfaces/build.py
	@touch $@

# ultralytics brings the desktop OpenCV, which cannot load on a machine without libGL.
$(DONE)-dev: requirements/dev.txt $(DONE)-package
	@echo "Installing the yolo extra and the test tools; torch is a large download."
	$(INSTALL) --editable ".[yolo,test]" --requirement requirements/dev.txt
	@$(BIN)/python -c "import cv2" 2>/dev/null || $(BIN)/python -m pip install --quiet --force-reinstall --no-deps $$($(BIN)/python -m pip freeze | grep ^opencv-python-headless)
	@touch $@

$(DONE)-quick: $(DONE)-package
	$(INSTALL) --editable ".[test]"
	@touch $@

$(DONE)-open3d: | $(DONE)-package
	@echo "Installing Open3D, the peer of the registration benchmark."
	$(INSTALL) open3d
	@touch $@
