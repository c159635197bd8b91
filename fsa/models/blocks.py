"""Packs traced blocks into the flat tables that native/blocks.hpp reads."""

import functools
import hashlib
import itertools
import struct
from pathlib import Path

import iced_x86

from fsa.bundles import Bytes, bundle, unbundle
from fsa.machine import forms, operations
from fsa.translate.trace import Shape, TracedBlock

_BLOCK = struct.Struct("<QIIIHHHBB4x")
_ACCESS = struct.Struct("<QIH??IHHBBBB4x")
_FORM_SIZE, _INSTRUCTION_SIZE = 16, 4
_OFF_THE_FAST_PATH = 1 << 20
_BRANCH_IN_FORM = 14


@functools.cache
def blocks_key() -> str:
    sources = [Path(name).read_bytes() for name in (__file__, forms.__file__, operations.__file__)]
    return hashlib.sha256(b"".join([*sources, iced_x86.__file__.encode()])).hexdigest()[:20]


class BlockTables:
    def __init__(self) -> None:
        self.blocks, self.instructions, self.accesses, self.forms = bytearray(), bytearray(), bytearray(), bytearray()
        self._by_bytes: dict[bytes, bytes] = {}
        self._by_key: dict[tuple[object, ...], int] = {}

    def __len__(self) -> int:
        return len(self.blocks) // _BLOCK.size

    @property
    def tables(self) -> tuple[bytearray, ...]:
        return self.blocks, self.instructions, self.accesses, self.forms

    def add(self, block: TracedBlock) -> None:
        assert block.id == len(self), "blocks come in the order of their ids"
        known, codes = self._by_bytes, block.instructions
        first = len(self.instructions) // _INSTRUCTION_SIZE
        packed = [known.get(code) or self._learn(code) for code in codes]
        starts = [0, *itertools.accumulate(map(len, codes))]
        size = starts[-1]
        branch = self.forms[int.from_bytes(packed[-1][1:], "little") * _FORM_SIZE + _BRANCH_IN_FORM]
        counts = block.words, len(codes), len(block.accesses)
        first_access = len(self.accesses) // _ACCESS.size
        self.blocks += _BLOCK.pack(block.address, first, first_access, size, *counts, branch, len(codes[-1]))
        self.instructions += b"".join(packed)
        for index, reads, writes, width, slot, offset, shape, lanes, scale, index_size in block.accesses:
            width = width or 1
            reach = width - 1 if shape == Shape.PLAIN else _OFF_THE_FAST_PATH
            hot = offset % (1 << 64), reach, slot, writes, reads
            self.accesses += _ACCESS.pack(
                *hot, first + index, size - starts[index], width, shape, lanes, scale, index_size
            )

    def _learn(self, code: bytes) -> bytes:
        instruction = forms.decode(code)
        key = forms.form_key(instruction)
        number = self._by_key.get(key)
        if number is None:
            number = self._by_key[key] = len(self.forms) // _FORM_SIZE
            self.forms += forms.form_of(instruction).pack()
        packed = self._by_bytes[code] = (number << 8 | len(code)).to_bytes(_INSTRUCTION_SIZE, "little")
        return packed

    def dump(self) -> bytes:
        return bundle(*self.tables)

    def load(self, data: Bytes) -> None:
        for table, part in zip(self.tables, unbundle(data), strict=True):
            table += part
