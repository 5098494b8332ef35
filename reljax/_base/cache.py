"""The user's private cache on disk, for compiled kernels and decision diagrams."""

import hashlib
import os
import re
import sys
import uuid
from pathlib import Path
from typing import Any

_MAX_BYTES = 2**29
_ENTRY_NAME = re.compile("[0-9a-f]{64}")
_CHECKSUM_BYTES = 32


def is_on() -> bool:
    return _private_folder() is not None


def entry(key: Any) -> Path | None:
    """Where the entry with this key's `repr` belongs, or None if there is no cache."""
    folder = _private_folder()
    return folder and folder / hashlib.sha256(repr(key).encode()).hexdigest()


def load(path: Path) -> bytes:
    """What an entry holds. It raises if the entry is missing or damaged."""
    if (payload := _payload(path)) is None:
        raise ValueError("damaged")
    path.touch()
    return payload


def store(path: Path, payload: bytes) -> None:
    draft = path.with_suffix(f".{uuid.uuid4().hex}")
    try:
        draft.write_bytes(hashlib.sha256(payload).digest() + payload)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    _evict(path.parent)


def _evict(folder: Path) -> None:
    """Remove the least recently used entries beyond the size limit. Other files are left alone."""
    entries = [p for p in folder.iterdir() if _ENTRY_NAME.fullmatch(p.name) and p.is_file()]
    kept = 0
    for path in sorted(entries, key=lambda path: -path.stat().st_mtime):
        if (kept := kept + path.stat().st_size) > _MAX_BYTES and _payload(path) is not None:
            path.unlink()


def _private_folder() -> Path | None:
    """The cache folder, or None if the cache is off, cannot be made or is open to other users.

    Loading a kernel runs its code, so whoever can write to the folder could run code as this user.
    """
    setting = os.environ.get("RELJAX_CACHE")
    if setting == "off":
        return None
    try:
        folder = Path(setting or _user_caches() / "reljax", "kernels")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):
        return None
    if sys.platform == "win32":
        # `stat` shows no access list. The user's profile is private, and so is a folder that
        # Python makes with this mode (from 3.11.10 and 3.12.4).
        return folder
    return folder if status.st_uid == os.getuid() and not status.st_mode & 0o077 else None


def _user_caches() -> Path:
    """Where this system keeps a user's caches."""
    if sys.platform == "win32":
        return Path(os.environ.get("LOCALAPPDATA") or Path.home() / "AppData" / "Local")
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")


def _payload(path: Path) -> bytes | None:
    """What an entry holds, or None if it does not match its checksum."""
    content = path.read_bytes()
    checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
    return payload if hashlib.sha256(payload).digest() == checksum else None
