"""Compiled kernels on disk, keyed on the tool versions, the processor and every source that a kernel imports.

Numba's own cache watches only a function's own file, and its index is not safe between jobs.
Here each compiled signature is one file, renamed into place whole. Of several jobs that lack the
same file, one compiles it while the others wait.
"""

import contextlib
import errno
import functools
import hashlib
import os
import pickle
import re
import sys
import tempfile
import time
from pathlib import Path
from typing import IO, Any

import llvmlite
import llvmlite.binding as llvm
import numba
import numpy as np
from numba.core import caching, compiler, serialize

from .folders import is_private, named_folder, trusted_folders
from .host import REAL, WIDTH, cpu_features, cpu_name

LONGEST_WAIT = 180.0  # seconds, for a job that may be suspended; then compile anyway


def _digest(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:20]


def _build_key() -> str:
    tools = sys.version_info[:2], numba.__version__, llvmlite.__version__, np.__version__, numba.config.BOUNDSCHECK
    return _digest(tools, cpu_name(), cpu_features(), WIDTH, REAL.name)


_KEY = _build_key()
_RELATIVE_IMPORT = re.compile(r"from (\.+)([\w.]*) import (\([^)]*\)|.*)")


@functools.cache
def _module_files(folder: str) -> dict[str, str]:
    """The file of each module and package in a folder, by name."""
    files = {}
    with contextlib.suppress(OSError), os.scandir(folder) as entries:
        for entry in entries:
            if entry.name.endswith(".py"):
                files[entry.name[:-3]] = entry.path
            elif os.path.isfile(package := os.path.join(entry.path, "__init__.py")):
                files[entry.name] = package
    return files


@functools.cache
def _source(path: str) -> tuple[bytes, list[str]]:
    """A module's checksum, and the files that it imports from its own package, but for this one."""
    with open(path, "rb") as file:
        text, imported = file.read(), []
    for dots, module, names in _RELATIVE_IMPORT.findall(text.decode()):
        base = os.path.normpath(os.path.join(path, *[".."] * len(dots), *module.split(".")))
        imported.append(_module_files(os.path.dirname(base)).get(os.path.basename(base)))
        imported += map(_module_files(base).get, re.findall(r"\w+", names))
    return hashlib.sha256(text).digest(), [file for file in dict.fromkeys(imported) if file and file != __file__]


@functools.cache
def _sources_digest(path: str) -> str:
    files = [path]
    for file in files:
        files += [imported for imported in _source(file)[1] if imported not in files]
    return _digest([_source(file)[0] for file in files])


@functools.cache
def cache_folders() -> tuple[Path, ...]:
    """The folders searched for kernels: any read-only ones, then the first that can be written."""
    folders = []
    for folder in trusted_folders(_KEY):
        folders.append(folder)
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            break
    return tuple(folders)


def read_cached(name: str) -> bytes | None:
    """What `write_cached` stored, unless it is absent or damaged, or another user could have written it."""
    for folder in cache_folders():
        with contextlib.suppress(OSError), (folder / name).open("rb") as file:
            trusted = folder == named_folder(_KEY) or is_private(os.fstat(file.fileno()))
            if trusted and hashlib.sha256((stored := file.read())[32:]).digest() == stored[:32]:
                return stored[32:]
    return None


def write_cached(name: str, payload: bytes) -> None:
    for folder in cache_folders()[-1:]:
        partial = folder / f"{os.urandom(8).hex()}.partial"
        try:
            partial.touch(mode=0o644)
            partial.write_bytes(hashlib.sha256(payload).digest() + payload)
            partial.replace(folder / name)
        except OSError:  # a full disk costs the next run a compilation, nothing more
            with contextlib.suppress(OSError):
                partial.unlink()


def _take_turn(path: Path) -> IO[bytes] | None:
    """Lock `path` until the returned file is closed or the process ends. Where that fails, jobs only repeat work."""
    try:
        import fcntl

        lock = path.open("ab")
    except (ImportError, OSError):
        return None
    deadline = time.monotonic() + LONGEST_WAIT
    while time.monotonic() < deadline:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            break
        except OSError as error:
            if error.errno not in (errno.EAGAIN, errno.EACCES):
                break
            time.sleep(0.1)
    return lock


@functools.cache
def _announce() -> None:
    """Once, and only to someone who is waiting at a terminal."""
    if sys.stderr is not None and sys.stderr.isatty():
        print("trackfit: compiling for this processor; later runs load the result from a cache", file=sys.stderr)


class KernelCache(caching.NullCache):
    """What a Numba dispatcher asks of its cache. After a load that finds nothing, it compiles and saves."""

    def __init__(self, function: Any, variant: str = "") -> None:
        self._name = f"{function.__module__}.{function.__name__}"
        self._sources = _sources_digest(function.__code__.co_filename), variant
        self._turn: IO[bytes] | None = None

    def file(self, signature: Any) -> str:
        return f"{self._name}-{_digest(self._sources, str(signature))}.kernel"

    def _end_turn(self) -> None:
        if self._turn is not None:
            self._turn.close()
            self._turn = None

    def load_overload(self, signature: Any, context: Any) -> Any:
        self._end_turn()  # of a compilation that failed
        name = self.file(signature)
        payload = read_cached(name)
        if payload is None and cache_folders():
            self._turn = _take_turn(cache_folders()[-1] / f"{name}.lock")
            payload = read_cached(name)
        if payload is None:
            _announce()
            return None
        self._end_turn()
        if b"NRT_" in payload:  # only code that calls Numba's runtime needs all of Numba set up, which takes 0.5 s
            context.refresh()
        return compiler.CompileResult._rebuild(context, *pickle.loads(payload))

    def save_overload(self, signature: Any, result: Any) -> None:
        if not result.library.has_dynamic_globals:
            write_cached(self.file(signature), serialize.dumps(self._stored(result)))
        self._end_turn()

    def _stored(self, result: Any) -> tuple[Any, ...]:
        return result._reduce()


class StageCache(KernelCache):
    """Numba keeps a function's bitcode for callers to inline. A stage has none, and loads twice as fast without it."""

    def _stored(self, result: Any) -> tuple[Any, ...]:
        (name, kind, (code, _)), *rest = result._reduce()
        stub = llvm.parse_assembly(f'define void @"{result.fndesc.llvm_func_name}"() {{ ret void }}')
        return (name, kind, (code, stub.as_bitcode())), *rest
