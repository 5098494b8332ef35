"""Compiling a program for a device, through a cache on disk that skips the tracing too.

JAX's own cache needs the traced program for its key, which takes seconds for the larger
models, and is a global setting that a library should leave alone.
"""

import contextlib
import hashlib
import os
import pickle
import platform
import sys
import tempfile
from collections.abc import Callable
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
from jax.experimental import serialize_executable

from reljax.engine.compiler.steering import compile_steered
from reljax.engine.devices import Device, compiler_options

_MOST_BYTES = 2**29


def compile_for(
    device: Device, program: Callable[..., Any], shapes: Any, identity: str | None
) -> Callable[..., Any]:
    """`identity` must differ between any two programs that differ. With None nothing is kept."""
    folder = _private_folder() if identity else None
    if folder:
        settings = sorted((key, str(value)) for key, value in _settings().items())
        key = [identity, shapes, device, device.device_kind, settings, _environment()]
        entry = folder / hashlib.sha256(repr(key).encode()).hexdigest()
        # Whatever is wrong with an entry, compiling again mends it.
        with contextlib.suppress(Exception):
            return _load(entry, device)
    placed = jax.sharding.make_single_device_sharding(device)
    arguments = jax.tree.map(lambda s: s.update(sharding=placed), shapes)
    if device.platform == "cpu":
        compiled = compile_steered(program, arguments, compiler_options(device))
    else:
        compiled = jax.jit(program).lower(*arguments).compile()
    # LAPACK is set up while lowering, so a program that calls it would crash if only loaded.
    if folder and "lapack_" not in (compiled.as_text() or ""):
        with contextlib.suppress(OSError):
            _store(entry, compiled)
    return compiled


def _load(entry: Path, device: Device) -> Callable[..., Any]:
    content = entry.read_bytes()
    if hashlib.sha256(content[32:]).digest() != content[:32]:
        raise ValueError("damaged")
    entry.touch()
    program, inputs, outputs = pickle.loads(content[32:])
    return serialize_executable.deserialize_and_load(
        program, inputs, outputs, backend=device.client, execution_devices=[device]
    )


def _store(entry: Path, compiled: Any) -> None:
    payload = pickle.dumps(serialize_executable.serialize(compiled))
    with tempfile.NamedTemporaryFile(dir=entry.parent, delete=False) as file:
        file.write(hashlib.sha256(payload).digest() + payload)
    Path(file.name).replace(entry)
    kept = 0
    for path in sorted(entry.parent.iterdir(), key=lambda path: -path.stat().st_mtime):
        if (kept := kept + path.stat().st_size) > _MOST_BYTES:
            path.unlink()


def _private_folder() -> Path | None:
    """Loading an entry runs its code, so a folder that others can write to is not used."""
    setting = os.environ.get("RELJAX_CACHE")
    if setting == "off":
        return None
    try:
        home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        folder = Path(setting or Path(home, "reljax"), "kernels")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):
        return None
    return folder if status.st_uid == os.getuid() and not status.st_mode & 0o077 else None


def _settings() -> dict[str, Any]:
    return {**jax.config.values, "XLA_FLAGS": os.environ.get("XLA_FLAGS")}


@cache
def _environment() -> list[Any]:
    """All that a compiled program depends on besides the study."""
    sources = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        sources.update(path.read_bytes())
    processor = platform.node()
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        processor = next((x for x in lines if x.startswith(("flags", "Features"))), processor)
    versions = [metadata.version(name) for name in ("jax", "jaxlib", "optax")]
    return [sources.hexdigest(), sys.version, versions, processor]
