"""Jobs, and the sinks that consume their traces inside the worker. Neither may import numpy."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from fsa.bundles import Bytes
from fsa.translate.trace import TracedBlock


class Unit(NamedTuple):
    position: int  # instructions executed before it
    length: int


class Job(NamedTuple):
    """Warm functionally from `start`, and measure `units`, which are in order and do not overlap.

    Each unit follows `detailed_warming` instructions of detailed warming, or as many as fit after the unit
    before it, or after `start`.
    """

    start: int
    detailed_warming: int
    units: tuple[Unit, ...]

    @property
    def end(self) -> int:
        return self.units[-1].position + self.units[-1].length


class Sink(Protocol):
    """Consumes traces. It is built once in the worker, before any fork, and then serves job after job."""

    @property
    def blocks_key(self) -> str:
        """Changes whenever `dump_blocks` would give other bytes for the same blocks."""

    @property
    def consumer(self) -> tuple[int, int]:
        """The addresses of a native `fsa_consumer` and of its context."""

    def add_block(self, block: TracedBlock) -> None:
        """Learn a block. This may also happen in the middle of a job."""

    def dump_blocks(self) -> bytes:
        """All blocks added so far, for the cache on disk."""

    def load_blocks(self, data: Bytes) -> None:
        """Take the place of the `add_block` calls that led to `data`, on a sink that has no blocks yet."""

    def begin(self, job: Job, position: int, touched: Sequence[tuple[int, int]]) -> None:
        """Start cold. The trace will begin at `position`, up to millions of instructions before `job.start`.

        It runs at least one block past `job.end`, unless the guest ends there. No address outside the
        sorted ranges `touched` (start, end) was accessed or fetched before `job.start`.
        """

    def finish(self) -> bytes:
        """The job's result."""
