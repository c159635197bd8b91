"""The sink that times a job's trace on one machine. It runs in the worker, so it imports no numpy."""

import functools
import itertools
import os
from collections.abc import Callable, Sequence

from fsa.bundles import Bytes
from fsa.errors import RunError
from fsa.machine import Machine
from fsa.models.blocks import BlockTables, blocks_key
from fsa.models.layout import HEADER
from fsa.models.library import Configuration, library
from fsa.models.plugins import build_plugins, file_of
from fsa.sampling.job import Job
from fsa.translate.trace import TracedBlock


def sink_factory(
    machine: Machine, *, bounds: bool = True, profile: bool = True, series: int = 0
) -> Callable[[], "ModelSink"]:
    """A picklable maker of sinks. What must be compiled is compiled now, so that errors come before the run.

    `bounds` adds the pessimistic timing, `profile` the cycles by address, and `series` the cycles of
    each whole `series` instructions within a unit.
    """
    build_plugins(machine)
    library()
    return functools.partial(ModelSink, machine, bounds=bounds, profile=profile, series=series)


class ModelSink:
    def __init__(self, machine: Machine, *, bounds: bool = True, profile: bool = True, series: int = 0) -> None:
        self._ffi, self._lib = library()
        self._machine = machine
        self._plugins = build_plugins(machine)
        self._configuration = Configuration(machine, self._plugins, bounds=bounds, profile=profile, series=series)
        self._model = self._ffi.gc(self._lib.model_create(self._configuration.pointer), self._lib.model_destroy)
        self._tables = BlockTables()
        self._in_job = False

    @property
    def blocks_key(self) -> str:
        return blocks_key()

    @property
    def consumer(self) -> tuple[int, int]:
        function = self._ffi.addressof(self._lib, "model_consume")
        return int(self._ffi.cast("uintptr_t", function)), int(self._ffi.cast("uintptr_t", self._model))

    def add_block(self, block: TracedBlock) -> None:
        self._tables.add(block)
        if self._in_job:
            self._share_tables()

    def dump_blocks(self) -> bytes:
        return self._tables.dump()

    def load_blocks(self, data: Bytes) -> None:
        self._tables.load(data)
        self._share_tables()

    def _share_tables(self) -> None:
        self._lib.model_blocks(self._model, *map(self._ffi.from_buffer, self._tables.tables))

    def begin(self, job: Job, position: int, touched: Sequence[tuple[int, int]]) -> None:
        assert position <= job.start <= job.units[0].position
        self._share_tables()
        self._in_job = True
        units, ranges = list(itertools.chain(*job.units)), list(itertools.chain(*touched))
        self._lib.model_begin(
            self._model, position, job.start, job.detailed_warming, units, len(job.units), ranges, len(touched)
        )

    def finish(self) -> bytes:
        """The units that were finished: all of them, unless the run was interrupted."""
        self._in_job = False
        self._lib.model_finish(self._model)
        if error := self._part(self._lib.RESULT_ERROR):
            raise RunError(self._explain(os.fsdecode(error)))
        parts = [
            self._part(part) for part in (self._lib.RESULT_UNITS, self._lib.RESULT_PROFILE, self._lib.RESULT_SERIES)
        ]
        return b"".join([HEADER.pack(*map(len, parts)), *parts])

    def _part(self, part: int) -> bytes:
        result = self._lib.model_result(self._model, part)
        return bytes(self._ffi.buffer(result.data, result.size)) if result.size else b""

    def _explain(self, error: str) -> str:
        culprit, _, what = error.partition("\n")
        for key, path in self._plugins.items():
            if str(path) == culprit:
                return f"the plug-in {file_of(self._machine, key)} ({key}) {what}. Fix it and run again."
        return f"the model of {self._machine.name} {what}. Use fewer --jobs, or smaller caches."
