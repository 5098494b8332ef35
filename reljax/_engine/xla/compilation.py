"""Compiling a program for a device, through a cache on disk.

For a built-in model the cache skips the tracing too. JAX's persistent cache does not serve: its key
needs the traced program, and tracing takes seconds for the larger models. It is also a global
setting, which a library should leave alone.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
from jax.experimental import serialize_executable

from reljax._base import cache
from reljax._base.files import PACKAGE_FOLDER
from reljax._core.settings import EMBEDDING_LIMIT, lowered_whole
from reljax._engine.xla.devices import IS_TESTED_JAX, Device, compiler_options

Notice = Callable[[], AbstractContextManager[Any]]
"""Gives a context that is entered while a program compiles, in the thread that compiles it."""

_notices: list[Notice] = []


@contextlib.contextmanager
def announcing(notice: Notice) -> Iterator[None]:
    """Within this block, every compilation that the cache does not spare enters `notice`."""
    _notices.append(notice)
    try:
        yield
    finally:
        _notices.remove(notice)


def compile_for(
    device: Device,
    program: Callable[..., Any],
    shapes: Any,
    identity: str | None,
    baseline: bool = False,
) -> Callable[..., Any]:
    """Compile `program` for arguments of these shapes, or load it from the cache.

    `identity` is the program's part of the cache key, so it must differ between any two programs
    that differ. With None the program is traced, and its digest takes that place. A `baseline`
    program is compiled in a fraction of the time, and runs several times as long.
    """
    placed = jax.sharding.make_single_device_sharding(device)
    arguments = jax.tree.map(lambda s: s.update(sharding=placed), shapes)
    if cache.is_on() and not identity:
        # Jitted, so that the digest and the compiler share one trace.
        program = jax.jit(program, inline=True)
        identity = _digest(lowered_whole(program, *arguments))
    settings = sorted((key, str(value)) for key, value in _settings().items())
    key = [identity, shapes, baseline, device, device.device_kind, settings, _environment()]
    entry = cache.entry(key)
    if entry:
        # Whatever is wrong with an entry, compiling again replaces it.
        with contextlib.suppress(Exception):
            return _load(entry, device)
    with contextlib.ExitStack() as notices:
        for notice in _notices:
            notices.enter_context(notice())
        compiled = _compile(device, program, arguments, baseline)
    if entry and _is_cacheable(compiled):
        with contextlib.suppress(OSError):
            cache.store(entry, pickle.dumps(serialize_executable.serialize(compiled)))
    return compiled


def _compile(device: Device, program: Callable[..., Any], arguments: Any, baseline: bool) -> Any:
    if device.platform == "cpu" and IS_TESTED_JAX:
        # Imported here, since the passes depend on modules that a later JAX may not have.
        from reljax._engine.xla.passes.pipeline import BASELINE_OPTIONS, compile_with_passes

        options = compiler_options(device) | (BASELINE_OPTIONS if baseline else {})
        return compile_with_passes(program, arguments, options)
    return lowered_whole(program, *arguments).compile(compiler_options(device))


def _digest(lowered: Any) -> str:
    """Of all that the compiler is given, and of the results' names, which hold the flags.

    The digest in a study's fingerprint would not do. It is of the model's values alone, and a rule
    for derivatives or for vmap can change while they do not.
    """
    return hashlib.sha256(f"{lowered.out_tree} {lowered.as_text()}".encode()).hexdigest()


def _is_cacheable(compiled: Any) -> bool:
    """Whether the program would still run after being serialised and loaded by another process."""
    # A program that came out of JAX's own cache serialises without its machine code.
    if jax.config.values["jax_compilation_cache_dir"]:
        return False
    # LAPACK is set up while lowering, so a program that calls it would crash if only loaded.
    # A callback is Python's code, which no key covers.
    return not re.search(r'custom_call_target="\w*(lapack_|callback)', compiled.as_text() or "")


def _load(entry: Path, device: Device) -> Callable[..., Any]:
    program, inputs, outputs = pickle.loads(cache.load(entry))
    return serialize_executable.deserialize_and_load(
        program, inputs, outputs, backend=device.client, execution_devices=[device]
    )


def _settings() -> dict[str, Any]:
    return {**jax.config.values, EMBEDDING_LIMIT: None, "XLA_FLAGS": os.environ.get("XLA_FLAGS")}


@functools.cache
def _environment() -> list[Any]:
    """The part of the cache key that identifies reljax's source, the libraries and the CPU."""
    sources = hashlib.sha256()
    for path in sorted(PACKAGE_FOLDER.rglob("*.py")):
        sources.update(path.read_bytes())
    processor = platform.node()
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open(encoding="utf-8") as lines:
        processor = next((x for x in lines if x.startswith(("flags", "Features"))), processor)
    versions = [metadata.version(name) for name in ("jax", "jaxlib", "optax")]
    return [sources.hexdigest(), sys.version, versions, processor]
