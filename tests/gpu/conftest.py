"""These tests need a compiler for GPUs, and fail without one. `make test-gpu` installs it."""

import pytest

from benchmarks.gpu import a100


@pytest.fixture(autouse=True)
def compiler(monkeypatch):
    monkeypatch.setenv("RELJAX_CACHE", "off")
    assert a100.target().platform == "gpu"
