import gc
import importlib
import os
import pkgutil
import subprocess
from pathlib import Path

import jax
import pytest
from hypothesis import HealthCheck, settings

import reljax
from reljax._cli import app as cli
from reljax._cli import terminal
from reljax._engine.xla import compilation, devices
from tests.support.compiling import quick_options

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")

# Hypothesis draws on the constants of the modules that are loaded, so load all for every test.
for module in pkgutil.walk_packages(reljax.__path__, "reljax."):
    if not module.name.endswith("__main__"):
        importlib.import_module(module.name)

# Tracing makes many objects and little garbage, so looking for it less often saves time.
gc.freeze()
gc.set_threshold(200_000)


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """Empty at the start of a test run, and shared by its workers."""
    base = tmp_path_factory.getbasetemp()
    shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("RELJAX_CACHE", str(shared / "cache"))
        yield


@pytest.fixture(scope="module", autouse=True)
def room_for_compiled_code():
    """JAX keeps what it has compiled, and aborts when Linux gives it no more memory maps."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 25_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def quick_engine(monkeypatch):
    """For studies of few rows, nearly all of whose time would go into optimising code."""
    monkeypatch.setattr(compilation, "compiler_options", lambda device: quick_options())
    monkeypatch.setattr(devices, "_TILE_SECONDS", 0)
    monkeypatch.setenv("RELJAX_CACHE", "off")


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run the command line in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(terminal, "_LOG_COMPILING_AFTER_SECONDS", 3600)  # however slow the machine

    def run(*arguments):
        monkeypatch.setattr("sys.argv", ["reljax", *map(str, arguments)])
        capsys.readouterr()
        with pytest.raises(SystemExit) as ending:
            cli.main()
        return subprocess.CompletedProcess(arguments, ending.value.code, *capsys.readouterr())

    return run
