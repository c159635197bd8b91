"""The Sink that both exporters build on. Each job streams into a file of its own. It runs in the worker: no numpy."""

import contextlib
import functools
import hashlib
import json
import struct
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any, cast

from iced_x86 import Decoder, FlowControl

from fsa import native
from fsa.bundles import Bytes
from fsa.sampling.job import Job
from fsa.translate.trace import TracedBlock

_HERE = Path(__file__).parent
_BLOCK = struct.Struct("<QQIIII")


@functools.cache
def library() -> tuple[Any, Any]:
    sources = [_HERE / name for name in ("exporter.c", "vectors.c", "champsim.c")]
    return native.load("export", [_HERE / "exporter.h"], sources)


@functools.cache
def branch_kind(code: bytes) -> int | None:
    """iced's FlowControl for a jump, call or return, and None for anything else, `syscall` included."""
    instruction = Decoder(64, code).decode()
    flow: int = instruction.flow_control
    if flow == FlowControl.CALL and not instruction.is_call_near:
        return None
    no_branch = (FlowControl.NEXT, FlowControl.INTERRUPT, FlowControl.EXCEPTION, FlowControl.XBEGIN_XABORT_XEND)
    return None if flow in no_branch else flow


@contextlib.contextmanager
def compressing(path: Path, ending: str) -> Iterator[IO[bytes]]:
    """Write `path`, compressed as a file that ends in `ending` should be. Equal content gives equal bytes."""
    with open(path, "wb") as file, contextlib.ExitStack() as stack:
        stream: object = file
        if ending == ".gz":
            import gzip

            stream = stack.enter_context(gzip.GzipFile("", "wb", 3, file, mtime=0))
        elif ending == ".xz":
            import lzma

            stream = stack.enter_context(lzma.LZMAFile(file, "wb", preset=1))
        elif ending == ".bz2":
            import bz2

            stream = stack.enter_context(bz2.BZ2File(file, "wb"))
        yield cast(IO[bytes], stream)


def part_path(folder: Path, job: Job) -> Path:
    return folder / f"{job.units[0].position}.part"


class StreamingSink:
    def __init__(self, consumer: str, folder: Path, ending: str = "", interval: int = 0) -> None:
        self._ffi, self._lib = library()
        self._consumer, self._folder, self._ending = consumer, folder, ending
        self._callback = self._ffi.callback("Drain", self._drain)
        exporter = self._lib.exporter_new(self._callback, interval)
        if not exporter:
            raise MemoryError
        self._exporter = self._ffi.gc(exporter, self._lib.exporter_free)
        self._blocks = bytearray()
        self._open = contextlib.ExitStack()
        self._error = ""

    def detail(self, block: TracedBlock) -> bytes:
        """What the consumer needs beyond a Block, in whole words."""
        return b""

    @property
    def blocks_key(self) -> str:
        sources = b"".join(path.read_bytes() for path in sorted(_HERE.glob("*.py")))
        return f"{self._consumer}-{hashlib.sha256(sources).hexdigest()[:16]}"

    @property
    def consumer(self) -> tuple[int, int]:
        function = self._ffi.addressof(self._lib, self._consumer)
        return int(self._ffi.cast("uintptr_t", function)), int(self._ffi.cast("uintptr_t", self._exporter))

    def add_block(self, block: TracedBlock) -> None:
        detail = self.detail(block)
        end = block.address + sum(map(len, block.instructions))
        branches = bool(block.instructions) and branch_kind(block.instructions[-1]) is not None
        head = _BLOCK.pack(block.address, end, len(block.instructions), block.words, len(detail), branches)
        self.load_blocks(head + detail)

    def dump_blocks(self) -> bytes:
        return bytes(self._blocks)

    def load_blocks(self, data: Bytes) -> None:
        if self._lib.exporter_add_blocks(self._exporter, self._ffi.from_buffer(data), len(data)):
            raise MemoryError
        self._blocks += data

    def begin(self, job: Job, position: int, touched: Sequence[tuple[int, int]]) -> None:
        self._error = ""
        self._stretches = self._ffi.new("Stretch[]", [tuple(unit) for unit in job.units])
        self._lib.exporter_begin(self._exporter, position, self._stretches, len(job.units))
        with self._noting_errors():
            self._stream = self._open.enter_context(compressing(part_path(self._folder, job), self._ending))

    def finish(self) -> bytes:
        instructions = self._lib.exporter_finish(self._exporter)
        with self._noting_errors():
            self._open.close()
        dropped = self._lib.exporter_dropped_addresses(self._exporter)
        return json.dumps({"instructions": instructions, "dropped": dropped, "error": self._error}).encode()

    def _drain(self, data: Any, size: int) -> None:
        if not self._error:
            with self._noting_errors():
                self._stream.write(self._ffi.buffer(data, size))

    @contextlib.contextmanager
    def _noting_errors(self) -> Iterator[None]:
        """An exception cannot pass through the native consumer, so it goes into the job's result."""
        try:
            yield
        except (OSError, MemoryError) as error:
            self._error = self._error or getattr(error, "strerror", None) or "out of memory"
