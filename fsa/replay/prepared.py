"""Translate a recording's blocks before any fork, and keep the result on disk for the next run."""

import contextlib
import hashlib
import mmap
import os
import sys
import zlib
from collections.abc import Callable, Container, Sequence
from pathlib import Path
from typing import Protocol

from fsa import bundles
from fsa.bundles import Bytes
from fsa.errors import RunError
from fsa.files import cache_dir, write_atomically
from fsa.replay.player import Player
from fsa.replay.recording import BLOCK_IS_TARGET, BLOCK_IS_VOLATILE
from fsa.translate import runtime
from fsa.translate.trace import TracedBlock
from fsa.translate.translator import Code, Translator

_CACHE_SIZE = 2 << 30


class BlockListener(Protocol):
    """The part of a sink that learns blocks."""

    @property
    def blocks_key(self) -> str: ...
    def add_block(self, block: TracedBlock) -> None: ...
    def dump_blocks(self) -> bytes: ...
    def load_blocks(self, data: Bytes) -> None: ...


def prepare(
    player: Player, is_tracing: bool, listeners: Sequence[BlockListener] = (), segments: Container[int] | None = None
) -> Translator:
    """With `segments`, only the blocks that first ran in those; the rest are translated when they are reached."""
    translator = player.translator(is_tracing)
    # Listeners with one key keep the same blocks, so one of them can learn for all.
    leaders = {listener.blocks_key: listener for listener in listeners}
    identity = player.recording.blocks_identity, is_tracing, sorted(leaders)
    path = _cache_path(*identity, segments)
    # A whole translation, if another run has left one, spares translating later.
    if image := _read(_cache_path(*identity, None)) or _read(path):
        code, *parts = bundles.unbundle(image)
        learned: dict[str, Bytes] = dict(zip(sorted(leaders), parts, strict=True))
        translator.load(code)
        leaders.clear()
    else:
        blocks = [block for block in player.recording.blocks() if segments is None or block.segment in segments]
        translator.on_traced_block = _telling(list(leaders.values()))
        translator.prepare(
            {block.address: Code(block.code, bool(block.flags & BLOCK_IS_VOLATILE)) for block in blocks},
            {block.address for block in blocks if block.flags & BLOCK_IS_TARGET},
        )
        learned = {key: listener.dump_blocks() for key, listener in sorted(leaders.items())}
        _write(path, bundles.bundle(translator.dump(), *learned.values()))
    for listener in listeners:
        if listener is not leaders.get(listener.blocks_key):
            listener.load_blocks(learned[listener.blocks_key])
    translator.on_traced_block = _telling(listeners)
    translator.retire(player.retired)
    return translator


def _telling(listeners: Sequence[BlockListener]) -> Callable[[TracedBlock], None] | None:
    def tell(block: TracedBlock) -> None:
        for listener in listeners:
            listener.add_block(block)

    return tell if listeners else None


def _cache_path(*identity: object) -> Path:
    key = hashlib.sha256(repr((identity, sys.version)).encode())
    for source in (Path(__file__), Path(bundles.__file__), *sorted(runtime.HEADER.parent.glob("*.*"))):
        key.update(source.read_bytes())
    return cache_dir("translations") / key.hexdigest()[:32]


def _read(path: Path) -> memoryview | None:
    try:
        with open(path, "rb") as file:
            data = memoryview(mmap.mmap(file.fileno(), 0, mmap.MAP_PRIVATE | mmap.MAP_POPULATE, mmap.PROT_READ))
        os.utime(path)
    except (OSError, ValueError):  # the latter if it is empty
        return None
    return data[4:] if data[:4] == zlib.crc32(data[4:]).to_bytes(4) else None


def _write(path: Path, image: bytes) -> None:
    """The cache only saves time, so a full disk is no error. The least recently used files make room."""
    with contextlib.suppress(OSError, RunError):
        room = _CACHE_SIZE - len(image)
        for entry in sorted(os.scandir(path.parent), key=lambda entry: -entry.stat().st_mtime):
            room -= entry.stat().st_size
            if room < 0:
                os.unlink(entry)
        write_atomically(path, zlib.crc32(image).to_bytes(4) + image)
