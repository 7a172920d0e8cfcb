# Builds the C++ example against the libtorch inside the torch wheel. Set TORCH to use another libtorch.
PYTHON ?= python
TORCH ?= $(shell $(PYTHON) -c "import importlib.util as u; print(u.find_spec('torch').submodule_search_locations[0])")
PROGRAM ?= onsets

$(PROGRAM): onsets.cpp
	$(CXX) -std=c++20 $(CXXFLAGS) $< -o $@ -isystem "$(TORCH)/include" \
		-L"$(TORCH)/lib" -Wl,-rpath,"$(TORCH)/lib" -ltorch_cpu -lc10
