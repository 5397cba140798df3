PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# The environment brings its own rclpy, which must never meet a sourced ROS.
unexport PYTHONPATH AMENT_PREFIX_PATH LD_LIBRARY_PATH RMW_IMPLEMENTATION _ROS_WHEELS_BOOTSTRAP_COMPLETE

# The tests start hundreds of processes, which should not each compile the source. And glibc should
# keep 64 MB at hand, or it maps the memory of every large array afresh.
unexport PYTHONDONTWRITEBYTECODE
test nodes numerics quick: export MALLOC_TOP_PAD_ = 67108864

.PHONY: demo test nodes numerics quick lint browser compilers bench soak

demo: $(VENV)/.product
	$(BIN)/ddmpc run batch_reactor

test:
	$(MAKE) --jobs 3 --output-sync lint nodes numerics

# Tests of nodes spend much of their time waiting. Those that only compute fill the gaps, at the
# lowest priority, so that they delay no node.
NUMERICS := test/test_campaign.py test/test_ddmpc_bench/export/test_same_as_python.py
NUMERICS += $(filter-out %/runtime %/__pycache__,$(wildcard test/test_ddmpc_ros/*))

nodes: browser compilers
	$(BIN)/pytest -n 2 --dist worksteal $(addprefix --ignore ,$(NUMERICS))

numerics: $(VENV)/.tools compilers
	nice -n 19 $(BIN)/pytest -n 2 --dist worksteal $(NUMERICS)

quick: lint
	$(BIN)/pytest -n 2 --dist worksteal -m "not slow"

lint: $(VENV)/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The report is tested in Chromium: one that is there, or Debian's, or else Playwright's own.
browser: $(VENV)/.tools
	command -v chromium || command -v chromium-browser || command -v google-chrome \
		|| { test -w /var/lib/dpkg && apt-get update -qq && apt-get install -qqy chromium; } \
		|| $(BIN)/playwright install chromium

# The exported C is tested with these. Both targets may call apt, so this one waits for the other.
compilers: browser
	{ command -v gcc && command -v g++ && command -v clang; } \
		|| { test -w /var/lib/dpkg && apt-get update -qq && apt-get install -qqy gcc g++ clang; } \
		|| command -v gcc

bench: $(VENV)/.tools
	if $(BIN)/python benchmarks --need-peers $(ONLY); then $(MAKE) $(VENV)-peers/.installed; fi
	$(BIN)/python benchmarks --peers $(VENV)-peers/bin/python $(ONLY)

soak: $(VENV)/.product
	$(BIN)/python benchmarks soak

$(VENV)/.product: setup.py package.xml $(wildcard launch/*.py config/*)
	$(PYTHON) -m venv $(VENV)
	touch $(VENV)/COLCON_IGNORE
	$(BIN)/pip install --quiet --editable '.[ros]'
	touch $@

$(VENV)/.tools: $(VENV)/.product
	$(BIN)/pip install --quiet --editable '.[ros,mujoco,fmu,test,lint]'
	touch $@

# The peers pin versions of their own, and two ask for what their solvers never use:
# a GUI toolkit, and an old SciPy.
$(VENV)-peers/.installed: benchmarks/peers.txt
	$(PYTHON) -m venv $(VENV)-peers
	touch $(VENV)-peers/COLCON_IGNORE
	$(VENV)-peers/bin/pip install --quiet --requirement $<
	$(VENV)-peers/bin/pip install --quiet --no-deps direct-data-driven-mpc==1.3.1 tinympc==0.0.8
	touch $@
