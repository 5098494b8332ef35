import sys
from types import SimpleNamespace

import jax
import pytest


@pytest.fixture
def compilations(tmp_path, monkeypatch):
    """A list that grows with each compilation, starting from an empty cache."""
    monkeypatch.setenv("RELJAX_CACHE", str(tmp_path))
    events = []

    def listen(event, seconds, **_):
        if event.endswith("backend_compile_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def as_gpu(monkeypatch):
    """The engine takes the CPU for a GPU: it plans, traces and calls as it would there."""
    switch = SimpleNamespace(is_on=True)
    for name, module in sys.modules.items():
        if name.startswith("reljax._engine") and hasattr(module, "is_gpu"):
            monkeypatch.setattr(module, "is_gpu", lambda device: switch.is_on and bool(device))
    return switch
