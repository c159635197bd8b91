"""Traces written by hand, in assembly, and fed straight to a sink."""

import ctypes
import functools
import random
import subprocess
import tempfile
from array import array
from pathlib import Path

from iced_x86 import Decoder, InstructionInfoFactory, MemorySizeExt, OpAccess

from fsa.machine import load_machine
from fsa.models.results import decode
from fsa.models.sink import ModelSink
from fsa.sampling.job import Job, Unit
from fsa.translate.runtime import MOST_INSTRUCTIONS_PER_WORD
from fsa.translate.trace import Access, TracedBlock

CODE, DATA = 0x400000, 0x10000000
SPARE = 0  # the word after a trace, which the model borrows
EVERYTHING = [(0, 1 << 47)]
_CONSUMER = ctypes.CFUNCTYPE(ctypes.c_uint64, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_size_t)

# No translation cost, no prefetching and a memory of fixed latency (123 cycles from load to use).
PLAIN = {
    "paging.walk_reads": False,
    "paging.walk_latency": 0,
    "stlb.entries": 0,
    "l2.prefetcher": "none",
    "frontend.wrong_path_lines": 0,
    "memory.latency": 100,
    "memory.activate": 0,
    "memory.precharge": 0,
    "memory.burst": 0,
}


def plain(name="pfsa-2mb", **changes):
    """A machine with PLAIN's changes and these, in which `l2__size` stands for l2.size."""
    return load_machine(name, PLAIN | {key.replace("__", "."): value for key, value in changes.items()})


@functools.cache
def assemble(text):
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["as", "-o", "o"], input=f".intel_syntax noprefix\n{text}\n".encode(), cwd=folder, check=True)
        subprocess.run(["objcopy", "-O", "binary", "-j", ".text", "o"], cwd=folder, check=True)
        code = Path(folder, "o").read_bytes()
    return tuple(code[each.ip : each.next_ip] for each in Decoder(64, code))


@functools.cache
def _accesses(codes):
    found = []
    for index, code in enumerate(codes):
        for used in InstructionInfoFactory().info(Decoder(64, code).decode()).used_memory():
            reads, writes = used.access != OpAccess.WRITE, used.access in (OpAccess.WRITE, OpAccess.READ_WRITE)
            found.append(Access(index, reads, writes, MemorySizeExt.size(used.memory_size), len(found) + 1, 0))
    return tuple(found)


class Trace:
    def __init__(self, first_id=0):
        self.blocks = []
        self.skip_ids_to(first_id)
        self.records = []
        self.instructions = 0
        self._known = {}

    def skip_ids_to(self, next_id):
        self.blocks += [TracedBlock(index, CODE, (b"\x90",), 1, ()) for index in range(len(self.blocks), next_id)]

    def run(self, text, *words, at=CODE, accesses=None):
        """One execution of a block, with an address for each memory operand. Returns the address after it."""
        block = self._known.get((text, at))
        if block is None:
            codes = assemble(text)
            length = max(1 + len(words), -(-len(codes) // MOST_INSTRUCTIONS_PER_WORD))
            block = TracedBlock(len(self.blocks), at, codes, length, accesses or _accesses(codes))
            assert accesses or len(block.accesses) == len(words)
            self.blocks.append(block)
            self._known[text, at] = block
        self.records.append((block.id, *words, *[0] * (block.words - 1 - len(words))))
        self.instructions += len(block.instructions)
        return at + sum(map(len, block.instructions))

    def repeat(self, times):
        self.records *= times
        self.instructions *= times
        return self

    def sink(self, machine, **options):
        sink = ModelSink(machine, **options)
        for block in self.blocks:
            sink.add_block(block)
        return sink

    def feed(self, sink, first=0, end=None, chunk=500):
        function, context = sink.consumer
        records, total = self.records[first:end], 0
        for start in range(0, len(records), chunk):
            words = array("Q", [word for record in records[start : start + chunk] for word in record] + [SPARE])
            total += _CONSUMER(function)(context, words.buffer_info()[0], len(words) - 1)
            assert words[-1] == SPARE
        return total

    def result(self, sink, job, touched=EVERYTHING, chunk=500):
        sink.begin(job, 0, touched)
        assert self.feed(sink, chunk=chunk) == self.instructions
        return sink.finish()

    def measure(self, machine, job, touched=EVERYTHING, **options):
        return decode(machine, [self.result(self.sink(machine, **options), job, touched)])

    def totals(self, machine, since=0, start=0, touched=EVERYTHING, detailed_warming=10**9):
        """The counts from instruction `since` to the end. By default all is simulated in detail from `start`."""
        job = Job(start, detailed_warming, (Unit(since, self.instructions - since),))
        return {name: column[0] for name, column in self.measure(machine, job, touched).columns.items()}


def loop(machine, body, addresses=lambda index: (), iterations=1200, warm=1200):
    """The counts per iteration of a loop in its steady state."""
    trace = Trace()
    for index in range(warm + iterations):
        if index == warm:
            since = trace.instructions
        trace.run(f"{body}; jmp .", *addresses(index))
    return {name: value / iterations for name, value in trace.totals(machine, since).items()}


def random_program(seed, blocks, code_bytes=40_000, data_lines=600, code=CODE):
    """A walk over a random graph of blocks, with every kind of branch, and loads and stores that reuse lines."""
    generator, trace = random.Random(seed), Trace()
    bodies = ["", "mov rax, [rbx]; ", "mov [rbx], al; add rax, [rcx]; ", "vmovups [rbx], ymm0; ", "add [rbx], rax; "]
    bodies += ["mov rax, 0x1122334455667788; " * 15]
    endings = ["jz ."] * 8 + ["jmp .", "call .", "ret", "jmp rax", "nop"]
    nodes, at = [], code
    while at < code + code_bytes:
        text = generator.choice(bodies) + generator.choice(endings)
        nodes.append((at, text, generator.choice([0.02, 0.5, 0.98])))
        at += sum(map(len, assemble(text)))
    targets = [generator.randrange(len(nodes)) // generator.choice([1, 20, 20]) for _ in nodes]
    lines = [DATA + generator.randrange(data_lines * 6) * 64 for _ in range(data_lines)]
    index, stack = 0, []
    for _ in range(blocks):
        at, text, bias = nodes[index]
        reach = generator.choice([8, 40, data_lines])
        addresses = [lines[generator.randrange(reach)] + generator.randrange(64) for _ in _accesses(assemble(text))]
        trace.run(text, *addresses, at=at)
        following = (index + 1) % len(nodes)
        if text.endswith("call ."):
            stack.append(following)
        if text.endswith("ret") and stack:
            index = stack.pop()
        elif text.endswith(("ret", "jmp rax")):
            index = generator.choice([targets[index], generator.randrange(len(nodes))])
        elif text.endswith("nop") or (text.endswith("jz .") and generator.random() > bias):
            index = following
        else:
            # A block's direct branch has one target, but the walk must not be caught in a cycle.
            index = targets[index] if generator.random() < 0.98 else generator.randrange(len(nodes))
    return trace
