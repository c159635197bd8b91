"""Run the guest in one form of translation, translating what it reaches."""

import signal
from array import array
from collections.abc import Callable, Container, Iterable, Mapping
from typing import Any, NamedTuple

from fsa.bundles import Bytes, bundle, unbundle
from fsa.guest import layout
from fsa.guest.cpu import RIP, Cpu
from fsa.guest.memory import EXECUTE, WRITE, Memory
from fsa.translate import decode, faults, runtime
from fsa.translate.block import Block
from fsa.translate.cache import CodeCache
from fsa.translate.faults import Fault
from fsa.translate.runtime import context, ffi, lib
from fsa.translate.trace import TracedBlock

# Where a run meets blocks that are placed already, it copies this many rather than jump to them.
_MOST_COPIES = 4
_MOST_COPIES_IN_LOOP = 24
# The counter has 32 bits to itself.
LONGEST_RUN = 1 << 30
_SEGV_MAPERR, _SEGV_ACCERR, _PAGE_FAULT, _USER_FETCH = 1, 2, 14, 0x14

_scanner = decode.Scanner()


class Code(NamedTuple):
    """Guest bytes from a block's start. Volatile code can change without a system call."""

    data: bytes
    is_volatile: bool


class Observer:
    """Hears what a translator does."""

    def translated(self, block: Block, code: Code) -> bytes:
        """Returns code to run at the block's start. It may change flags if the block has a stop stub."""
        return b""

    def entered_indirectly(self, address: int) -> None:
        pass

    def retired(self, address: int, block_id: int) -> None:
        pass

    def missed(self, address: int) -> None:
        """There was no code to run at an address."""


class Translator:
    def __init__(self, cpu: Cpu, memory: Memory, is_tracing: bool) -> None:
        self._registers, self._memory = cpu.registers, memory
        self._table = runtime.TRACING_TABLE if is_tracing else runtime.COUNTING_TABLE
        self.cache = CodeCache(self._table)
        self.form = ffi.new("struct fsa_form *")
        self.form.blocks = ffi.cast("struct fsa_block *", self.cache.block_table)
        self.form.dispatch, self.form.is_tracing = self.cache.dispatch, is_tracing
        self.form.pause_at = (1 << 64) - 1
        self.observer = Observer()
        self.on_traced_block: Callable[[TracedBlock], None] | None = None
        self.fault = Fault(0, 0, 0, 0, 0)  # the last one
        self._code, self._code_starts = bytearray(), array("Q")  # by block id
        self._prologue_sizes: dict[int, int] = {}
        self._on_page: dict[int, set[int]] = {}  # blocks that were translated from memory
        self._retired: dict[int, int] = {}
        self._traps: dict[int, tuple[bytes, bool]] = {}

    @property
    def saw_avx512(self) -> bool:
        return _scanner.saw_avx512

    def run(self, limit: int, native_run: Any = None) -> int:
        """Run until a trap, a fault, or a checked block that ends beyond `limit`; returns which.

        `native_run(entry, limit)` stands in for the runtime's fsa_run.
        """
        registers, entries = self._registers, self.cache.entries
        limit = min(limit, context.position + LONGEST_RUN)
        # After a trap a replay goes on through the jump table, so a recording must note those targets too.
        entry = 0 if context.exit_code & 7 == runtime.TRAP else entries.get(registers[RIP], 0)
        while True:
            reason: int = native_run(entry, limit) if native_run else lib.fsa_run(self.form, entry, limit)
            if not runtime.STALE <= reason <= runtime.FAULT:
                return reason
            if reason == runtime.FAULT:
                self._recover()
                return reason
            address = registers[RIP]
            if reason == runtime.STALE:
                self.retire([address])
            if not self._resolve(address, reason == runtime.INDIRECT_MISS):
                self._fail_fetch(address)
                return runtime.FAULT
            entry = entries[address]

    def exit_block_id(self) -> int:
        """The block that the last run stopped before, or trapped in."""
        return int(context.exit_code & 0xFFFFFFFF) >> 3

    def trap_instruction(self) -> tuple[bytes, bool]:
        """After a trap, the instruction's bytes, and whether they are volatile."""
        block_id = self.exit_block_id()
        trap = self._traps.get(block_id)
        if trap is None:
            code = self._code_of(block_id)
            operations, _ = _scanner.scan(code.data, self.form.blocks[block_id].address, code.is_volatile)
            trap = self._traps[block_id] = operations[-1].raw, code.is_volatile
        return trap

    def _resolve(self, address: int, is_indirect: bool) -> bool:
        if address not in self.cache.entries and not self._revive(address):
            block = self._translate(address, self._fetch(address))
            if block is None:
                return False
            self._place_run(address, block, is_indirect, self._fetch)
        elif is_indirect:
            self._place_run(address, None, True, self._fetch)
        if is_indirect:
            self.observer.entered_indirectly(address)
        self.cache.link()
        if _scanner.saw_avx512:
            runtime.keep_avx512_state()
        return True

    def _fetch(self, address: int) -> Code | None:
        region = self._memory.region_at(address)
        if region is None or not region.protection & EXECUTE:
            return None
        end = (address | decode.BLOCK_SPAN - 1) + decode.LONGEST_INSTRUCTION
        is_volatile = region.shared or bool(region.protection & WRITE)
        if end > region.end and not self._memory.allows(region.end, end - region.end, EXECUTE):
            end = region.end
        for page in {address // layout.PAGE, (end - 1) // layout.PAGE}:
            self._on_page.setdefault(page, set()).add(address)
        return Code(self._memory.read(address, end - address), is_volatile)

    def _translate(self, address: int, code: Code | None, is_reached: bool = True) -> Block | None:
        """The block must be added to the cache before the next is translated."""
        if code is None:
            return None
        operations, size = _scanner.scan(code.data, address, code.is_volatile)
        if not operations:
            return None
        if _scanner.avx512 and not _scanner.avx512.isdisjoint(operations):
            if not is_reached:
                return None  # code behind a test of CPUID must not cost the guest KVM
            _scanner.saw_avx512 = True
        block = Block(self.cache.block_count, address, operations, self._table)
        code = Code(code.data[:size], code.is_volatile)
        self._code_starts.append(len(self._code))
        self._code += code.data
        if code.is_volatile:
            block.add_self_check(code.data)
        if prologue := self.observer.translated(block, code):
            block.pieces[0] = prologue + block.pieces[0]
            self._prologue_sizes[block.id] = len(prologue)
        if self.on_traced_block:
            raws = tuple([operation.raw for operation in operations])
            self.on_traced_block(TracedBlock(block.id, address, raws, block.words, block.accesses))
        return block

    def _place_run(
        self, address: int, block: Block | None, is_indirect: bool, fetch: Callable[[int], Code | None]
    ) -> None:
        """Place the block at `address`, which is `block` if it is new, and all that it falls into."""
        cache = self.cache
        is_loop = not is_indirect and self._closes_loop(address, block)
        cache.start_run(64 if is_loop else 16)
        if is_indirect:
            cache.add_target_check(address)
        copies_left = _MOST_COPIES_IN_LOOP if is_loop else _MOST_COPIES
        while True:
            if block:
                cache.add(block)
                successor = block.successor
            elif copies_left and address in cache.patterns and not cache.is_diverted(cache.patterns[address].id):
                copies_left -= 1
                successor = cache.add_copy(address)
            else:
                return cache.add_jump(address)
            if successor is None:
                return None
            address = successor
            is_new = address not in cache.entries and address not in self._retired
            block = self._translate(address, fetch(address), is_reached=False) if is_new else None

    def _closes_loop(self, head: int, block: Block | None) -> bool:
        """Whether a block that `head` falls into branches back to it."""
        link: Any = block
        for _ in range(_MOST_COPIES_IN_LOOP):
            if link is None or link.taken == head:
                break
            link = self.cache.patterns.get(link.successor)
        return link is not None and link.taken == head

    def _code_of(self, block_id: int) -> Code:
        row, start = self.form.blocks[block_id], self._code_starts[block_id]
        return Code(bytes(self._code[start : start + row.size]), bool(row.flags & runtime.VOLATILE))

    def _revive(self, address: int) -> bool:
        """A JIT compiler flips whole chunks between writable and executable, and changes little each time."""
        block_id = self._retired.pop(address, None)
        if block_id is None or (code := self._fetch(address)) is None:
            return False
        old = self._code_of(block_id)
        if old.is_volatile != code.is_volatile or not code.data.startswith(old.data):
            return False
        self.cache.revive(block_id)
        return True

    def retire(self, addresses: Iterable[int]) -> None:
        for address in addresses:
            if address in self.cache.entries:
                self._retired[address] = block_id = self.cache.retire(address)
                self.observer.retired(address, block_id)

    def invalidate(self, start: int, end: int) -> None:
        """Forget what was translated from a range of memory. Prepared blocks stay: the recording retires those."""
        pages = range(start // layout.PAGE, -(-end // layout.PAGE))
        for page in pages if len(pages) < len(self._on_page) else [page for page in self._on_page if page in pages]:
            self.retire(self._on_page.pop(page, ()))

    def _fail_fetch(self, address: int) -> None:
        self.observer.missed(address)
        missing = layout.page_up(address + 1) if self._memory.allows(address, 1, EXECUTE) else address
        code = _SEGV_ACCERR if self._memory.region_at(missing) else _SEGV_MAPERR
        self.fault = Fault(signal.SIGSEGV, code, missing, _PAGE_FAULT, _USER_FETCH)

    def _recover(self) -> None:
        block_id, place = self.cache.block_at(context.fault.host_rip)
        address, code = self.form.blocks[block_id].address, self._code_of(block_id)
        block = Block(block_id, address, _scanner.scan(code.data, address, code.is_volatile)[0], self._table)
        if code.is_volatile:
            block.add_self_check(code.data)
        body = place + len(block.head) + 4 * block.has_stop_stub + self._prologue_sizes.get(block_id, 0)
        self.fault, finished = faults.recover(block, context.fault.host_rip - body, self._registers)
        if self.form.is_tracing:
            self._consume_unfinished(block, finished)
        else:
            context.position -= len(block.operations) - finished

    def _consume_unfinished(self, block: Block, finished: int) -> None:
        """The last record claims the whole block, so it is relabelled as a block that ends at the fault."""
        end = ffi.cast("uint64_t *", runtime.TRACE_END + context.counter + 1)
        record, part_id = end - block.words, self.cache.block_count
        if finished:
            self.cache.describe(block.address, 0, 0, finished, block.words, 0)
            self._code_starts.append(len(self._code))
            record[0] = part_id
        if finished and self.on_traced_block:
            raws = tuple(operation.raw for operation in block.operations[:finished])
            accesses = tuple(
                access._replace(offset=access.offset + (0 if access.slot else block.id - part_id))
                for access in block.accesses
                if access.instruction < finished
            )
            self.on_traced_block(TracedBlock(part_id, block.address, raws, block.words, accesses))
        lib.fsa_consume(self.form, end if finished else record)

    def prepare(self, blocks: Mapping[int, Code], targets: Container[int]) -> None:
        """Translate blocks that need not be in memory yet. `targets` are those that indirect branches reach."""
        for address, code in blocks.items():
            if address not in self.cache.entries:
                self._place_run(address, self._translate(address, code), address in targets, blocks.get)
            elif address in targets:
                self._place_run(address, None, True, blocks.get)
        self.cache.link()
        self.cache.patterns.clear()

    def dump(self) -> bytes:
        """The state straight after `prepare`."""
        return bundle(self.cache.dump(), self._code, self._code_starts)

    def load(self, image: Bytes) -> None:
        cache, code, starts = unbundle(image)
        self.cache.load(cache)
        self._code, self._code_starts = bytearray(code), array("Q", bytes(starts))
