"""The code cache: where blocks are placed, linked, found by indirect branches, and diverted."""

import bisect
import marshal
from array import array
from struct import Struct
from typing import NamedTuple

from fsa.bundles import Bytes, bundle, unbundle
from fsa.errors import RunError
from fsa.guest import host, layout
from fsa.guest.cpu import RCX
from fsa.guest.host import RAM
from fsa.translate import runtime, x86
from fsa.translate.block import RESTORE_RCX, SAVE_RCX, Block, leave, look_up

_COLD_SIZE = 256 << 20  # stubs that leave
_HOT_SIZE = 1 << 30
_MOST_BLOCKS = 1 << 24
_BLOCK = Struct("<QQIIII")  # struct fsa_block
_put_distance = Struct("<i").pack_into


class _Pattern(NamedTuple):
    """What it takes to place a block again."""

    id: int
    head: bytes
    stop_stub: int
    body: bytes
    taken: int | None
    successor: int | None


class CodeCache:
    def __init__(self, table: int) -> None:
        self._cold_start = layout.CODE_CACHE + (2 << 30 if table == runtime.TRACING_TABLE else 0)
        self._hot_start = self._cold_start + _COLD_SIZE
        host.map_anonymous(self._cold_start, _COLD_SIZE + _HOT_SIZE, 7)
        host.madvise(self._hot_start, _HOT_SIZE, host.MADV_HUGEPAGE)
        self._cold, self._hot = self._cold_start, self._hot_start
        self.block_table = host.map_anonymous(0, _MOST_BLOCKS * _BLOCK.size, 3, 0)
        self.block_count = 0
        self._table = RAM[table : table + 8 * runtime.TABLE_ENTRIES].cast("Q")
        self._table[:] = array("Q", [self.add_stub(RESTORE_RCX + leave(runtime.INDIRECT_MISS))]) * len(self._table)
        self.dispatch = self.add_stub(SAVE_RCX + x86.load(RCX, runtime.TARGET) + look_up(table))

        self.entries: dict[int, int] = {}  # guest address: host address, for live blocks
        self.patterns: dict[int, _Pattern] = {}
        self._placed_at, self._placed_id = array("Q"), array("I")
        self._copies: dict[int, list[int]] = {}  # places of a block besides its entry
        self._unlinked: list[tuple[int, int]] = []  # (site of a distance, guest target)
        self._miss_stubs: dict[int, int] = {}
        self._waiting: dict[int, list[int]] = {}  # guest address: sites that lead to its miss stub
        self._overwritten: dict[int, bytes] = {}

    def add_stub(self, code: Bytes) -> int:
        start = self._cold
        self._cold += len(code)
        RAM[start : self._cold] = code
        return start

    def _append(self, code: Bytes) -> None:
        start = self._hot
        self._hot += len(code)
        RAM[start : self._hot] = code

    def start_run(self, alignment: int) -> None:
        """Begin code that nothing falls into."""
        margin = 1 << 20
        if (
            self._hot > self._hot_start + _HOT_SIZE - margin
            or self._cold > self._hot_start - margin
            or self.block_count > _MOST_BLOCKS - margin
        ):
            raise RunError("the guest made more code than fsa can hold (1 GiB translated). Use a shorter run.")
        self._hot += -self._hot % alignment

    def describe(self, address: int, entry: int, size: int, instructions: int, words: int, flags: int) -> None:
        """Give the next id its row in the runtime's table."""
        row = self.block_table + self.block_count * _BLOCK.size
        _BLOCK.pack_into(RAM, row, address, entry, size, instructions, words, flags)
        self.block_count += 1

    def row(self, block_id: int) -> tuple[int, ...]:
        """The arguments of `describe`."""
        return _BLOCK.unpack_from(RAM, self.block_table + block_id * _BLOCK.size)

    def add(self, block: Block) -> None:
        stop_stub = self.add_stub(leave(runtime.BUDGET, block.id)) if block.has_stop_stub else 0
        pattern = _Pattern(block.id, block.head, stop_stub, b"".join(block.pieces), block.taken, block.successor)
        self.describe(block.address, self._hot, block.size, len(block.operations), block.words, block.flags)
        self.patterns[block.address] = pattern
        self._define(block.address, self._hot)
        self._place(pattern)

    def add_copy(self, address: int) -> int | None:
        """Place a block once more, to spare a jump to it. Returns its successor."""
        pattern = self.patterns[address]
        self._copies.setdefault(pattern.id, []).append(self._hot)
        self._place(pattern)
        return pattern.successor

    def _place(self, pattern: _Pattern) -> None:
        block_id, code, stop_stub, body, taken, _ = pattern
        start = self._hot
        self._placed_at.append(start)
        self._placed_id.append(block_id)
        if stop_stub:
            code += x86.pack_i32(stop_stub - start - len(code) - 4)
        code += body
        if taken is not None:
            self._unlinked.append((start + len(code), taken))
            code += b"\0\0\0\0"
        self._hot += len(code)
        RAM[start : self._hot] = code

    def add_jump(self, address: int) -> None:
        self._unlinked.append((self._hot + 1, address))
        self._append(x86.JMP + bytes(4))

    def add_target_check(self, address: int) -> None:
        """Put `address` at the front of its chain in the jump table. Its code must be placed next."""
        slot = address % runtime.TABLE_ENTRIES
        chain, self._table[slot] = self._table[slot], self._hot
        if address < 1 << 31:
            tests = [x86.load(RCX, runtime.TARGET) + x86.subtract_from_rcx(address)]
        else:
            tests = [
                x86.load32(RCX, runtime.TARGET + offset) + x86.lea(RCX, RCX, None, offset=-half, wide=False)
                for offset, half in ((0, address & 0xFFFFFFFF), (4, address >> 32))
            ]
        for test in tests:
            test += x86.skip_if_rcx_zero(x86.JUMP_SIZE)
            self._append(test + x86.jump(self._hot + len(test), chain))
        self._append(RESTORE_RCX)

    def link(self) -> None:
        """Resolve the branches placed since the last call. Those to unknown code go to a stub that leaves."""
        entries = self.entries
        for site, address in self._unlinked:
            destination = entries.get(address)
            if destination is None:
                destination = self._miss_stub(address)
                self._waiting.setdefault(address, []).append(site)
            _put_distance(RAM, site, destination - site - 4)
        self._unlinked.clear()

    def _miss_stub(self, address: int) -> int:
        stub = self._miss_stubs.get(address)
        if stub is None:
            stub = self._miss_stubs[address] = self.add_stub(self._miss_code(address))
        return stub

    @staticmethod
    def _miss_code(address: int) -> bytes:
        return x86.store_constant64(runtime.TARGET, address) + leave(runtime.DIRECT_MISS)

    def _define(self, address: int, entry: int) -> None:
        self.entries[address] = entry
        if stub := self._miss_stubs.get(address):
            RAM[stub : stub + x86.JUMP_SIZE] = x86.jump(stub, entry)
            for site in self._waiting.pop(address, ()):
                _put_distance(RAM, site, entry - site - 4)

    def places(self, block_id: int) -> list[int]:
        return [self.row(block_id)[1], *self._copies.get(block_id, ())]

    def block_at(self, host_address: int) -> tuple[int, int]:
        """The id and the start of the placed block that holds a host address."""
        index = bisect.bisect_right(self._placed_at, host_address) - 1
        return self._placed_id[index], self._placed_at[index]

    def divert(self, block_id: int, destination: int) -> None:
        """Make whatever enters a block go elsewhere."""
        for place in self.places(block_id):
            self._overwritten.setdefault(block_id, RAM[place : place + x86.JUMP_SIZE].tobytes())
            RAM[place : place + x86.JUMP_SIZE] = x86.jump(place, destination)

    def undivert(self, block_id: int) -> None:
        original = self._overwritten.pop(block_id)
        for place in self.places(block_id):
            RAM[place : place + x86.JUMP_SIZE] = original

    def is_diverted(self, block_id: int) -> bool:
        return block_id in self._overwritten

    def retire(self, address: int) -> int:
        """Send a live block's callers to its miss stub. Returns its id."""
        block_id, _ = self.block_at(self.entries.pop(address))
        self.patterns.pop(address, None)
        stub = self._miss_stub(address)
        RAM[stub : stub + x86.JUMP_SIZE] = self._miss_code(address)[: x86.JUMP_SIZE]
        self.divert(block_id, stub)
        return block_id

    def revive(self, block_id: int) -> None:
        address, entry, *_ = self.row(block_id)
        self.undivert(block_id)
        self._define(address, entry)

    def dump(self) -> bytes:
        """Everything but the patterns. No block may be diverted."""
        return bundle(
            RAM[self._cold_start : self._cold],
            RAM[self._hot_start : self._hot],
            RAM[self.block_table : self.block_table + self.block_count * _BLOCK.size],
            self._table,
            self._placed_at,
            self._placed_id,
            marshal.dumps((self._copies, self._miss_stubs)),
        )

    def load(self, image: Bytes) -> None:
        cold, hot, blocks, table, placed_at, placed_id, rest = unbundle(image)
        self._copies, self._miss_stubs = marshal.loads(rest)
        self._cold, self._hot = self._cold_start, self._hot_start
        self.add_stub(cold)
        self._append(hot)
        RAM[self.block_table : self.block_table + len(blocks)] = blocks
        self.block_count = len(blocks) // _BLOCK.size
        self._table.cast("B")[:] = table
        self._placed_at, self._placed_id = array("Q", bytes(placed_at)), array("I", bytes(placed_id))
        columns, stride = blocks.cast("Q"), _BLOCK.size // 8
        self.entries = dict(zip(columns[0::stride].tolist(), columns[1::stride].tolist(), strict=True))
