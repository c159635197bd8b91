"""Functional warming leaves the state that detailed simulation would, and the bounds hold the truth between them."""

import random

import numpy as np
import pytest
from model_harness import CODE, DATA, EVERYTHING, Trace, plain, random_program

from fsa.machine import load_machine, preset_names
from fsa.models.results import decode
from fsa.sampling.job import Job, Unit
from fsa.translate.trace import Access, Shape

SMALL = {"l1i.size": "4KiB", "l1d.size": "4KiB", "l2.size": "16KiB", "itlb.entries": 4, "itlb.ways": 4}
SMALL |= {"dtlb.entries": 8, "dtlb.ways": 4, "branch.btb_entries": 64, "branch.btb_ways": 4}
VARIANTS = [
    {"memory.line_size": 16},
    {"memory.line_size": 256, "paging.page_size": "64KiB"},
    {"l1i.ways": 64, "l1d.ways": 64},
    {"l1i.replacement": "random", "l1d.replacement": "srrip", "l2.inclusion": "exclusive"},
    {"l1i.size": "1MiB", "l1d.size": "1MiB", "l2.inclusion": "inclusive"},
    {"l1i.prefetcher": "stream", "l1d.prefetcher": "next-line", "memory.line_size": 128},
    {"l2.size": 0, "branch.indirect_entries": 64, "frontend.wrong_path_lines": 3},
    {"l1d.hashed": True, "branch.return_stack": 3, "frontend.wrong_path_lines": 0, "branch.history": 5},
    {"branch.predictor": "gshare", "branch.return_stack": 2},
    {"l1i.ways": 1, "dtlb.entries": 9, "dtlb.ways": 3, "uop_cache.entries": 32, "branch.btb_entries": 16},
]
MACHINES = [(name, {}) for name in preset_names()] + [("pfsa-2mb", variant) for variant in VARIANTS]


@pytest.fixture(scope="module")
def program():
    return random_program(7, 30_000)


def events(counts):
    return {name: count for name, count in counts.items() if not name.startswith(("cycles", "stack", "energy"))}


@pytest.mark.parametrize(("name", "changes"), MACHINES)
def test_functional_warming_keeps_all_long_lived_state(program, name, changes):
    machine, since = load_machine(name, SMALL | changes), program.instructions - 10_001
    assert events(program.totals(machine, since, detailed_warming=0)) == events(program.totals(machine, since))


def odd_operands(trace):
    """A fixed address, one that straddles two lines, a far displacement, a string and a wild prefetch."""
    for index in range(300):
        known = [Access(0, True, False, 8, 0, DATA), Access(1, False, True, 8, 0, (7 << 40) + 59)]
        known += [Access(2, True, False, 4, 1, 5 << 33), Access(3, False, True, 1, 2, 0, Shape.STRING)]
        known += [Access(4, False, False, 1, 1, -1 << 62)]
        text = "mov rax, [rbx]; mov [rbx], rax; mov eax, [rbx]; rep stosb; prefetcht0 [rbx]; jz ."
        trace.run(text, index % 90 * 30, DATA + index * 9, DATA + index * 10, at=CODE - 10, accesses=tuple(known))


def close_operands(trace):
    """Runs of loads and of stores from one base, which come to straddle lines and pages."""
    choices = random.Random(3)
    offsets = [(0, 0), (8, 0), (-24, 0), (30, 0), (16, 1), (-16, 1), (0, 1), (90, 1), (130, 0), (100, 0), (120, 0)]
    accesses = tuple(Access(at, not writes, bool(writes), 8, 1, offset) for at, (offset, writes) in enumerate(offsets))
    text = "".join("mov [rbx], rax; " if writes else "mov rax, [rbx]; " for _, writes in offsets) + "jz ."
    for _ in range(600):
        base = DATA + 4096 * choices.randrange(1, 12) + choices.randrange(-300, 300)
        trace.run(text, base, at=CODE - 200, accesses=accesses)


def assert_warming_keeps_all(trace, machine, units=25, length=1500):
    """Against a run in detail, at many places, since a wrong order of recency soon heals."""
    places = np.linspace(trace.instructions // 4, trace.instructions - length, units, dtype=int)
    jobs = [Job(0, detailed, tuple(Unit(int(place), length) for place in places)) for detailed in (0, 10**9)]
    warmed, simulated = (events(trace.measure(machine, job).columns) for job in jobs)
    np.testing.assert_equal(warmed, simulated)


@pytest.mark.parametrize("code", [CODE, 0x7F00_0000_0F00])
@pytest.mark.parametrize(("name", "changes"), MACHINES)
def test_compiled_warming_keeps_it_too(name, changes, code):
    """A step is compiled once it has run a few dozen times."""
    trace = random_program(1, 3000, code_bytes=9000, code=code)
    odd_operands(trace)
    close_operands(trace)
    assert_warming_keeps_all(trace.repeat(12), load_machine(name, SMALL | changes))


@pytest.mark.parametrize("ways", [2, 4])
@pytest.mark.parametrize("seed", range(6))
def test_branches_that_change_under_compiled_warming(seed, ways):
    """Several kinds take turns at one address. All lines share a set, so each wrong path's recency counts."""
    choices, trace, text = random.Random(seed), Trace(), "jz ."
    lines = [CODE + 4096 * index for index in range(ways + 1)]
    same_bytes = (Access(0, True, False, 8, 1, 0), Access(1, True, True, 4, 1, 0))
    for index in range(20_000):
        if choices.random() < (0.9 if seed > 3 and text != "jz ." else 0.05):
            text = choices.choice(["jz .", "jz .", "jmp rax", "call rax", "ret 0"])
        end = trace.run(text, *[DATA] * text.startswith(("call", "ret")), at=CODE + 16 * (seed % 2 and index % 2))
        targets = [lines[1] + 32] if text == "jz ." else [CODE + 2, *(line + 32 for line in lines)]
        for at in (choices.choice([end, choices.choice(targets)]), choices.choice(lines) + 48)[: choices.randint(1, 2)]:
            trace.run(
                "mov rax, [rbx]; add [rbx], eax; jmp .", DATA + 200 * choices.randrange(60), at=at, accesses=same_bytes
            )
    assert_warming_keeps_all(trace, load_machine("pfsa-2mb", SMALL | {"l1i.ways": ways}), units=2000, length=12)


def test_targets_whose_ids_share_a_doorway():
    trace, choices = Trace(), random.Random(2)
    for targets in (range(4), range(8)):
        for _ in range(2000):
            trace.run("jmp rax")
            target = choices.choice(targets)
            trace.run("nop; " * target + "jmp .", at=CODE + 2048 * target + 64)
        trace.skip_ids_to(1 << 14)
    assert_warming_keeps_all(trace.repeat(2), load_machine("pfsa-2mb", SMALL))


def test_more_hot_code_than_the_compiler_has_room_for():
    """Each line and each window of the µop cache takes a stamp, and there are 2^17."""
    trace, text = Trace(), "mov rax, 0x1122334455667788; " * 200 + "jz ."
    for index in range(800):
        for _ in range(70):
            trace.run(text, at=CODE + index * 2048)
        trace.run(text, at=CODE + index % 3 * 2048)
    changes = {"memory.line_size": 16, "uop_cache.entries": 1024, "uop_cache.window": 8, "l1i.size": "8KiB"}
    assert_warming_keeps_all(trace, load_machine("pfsa-2mb", SMALL | changes), units=400)


@pytest.mark.parametrize("name", ["pfsa-2mb", "zen3"])
def test_results_do_not_depend_on_the_buffers_or_on_earlier_jobs(program, name):
    machine = load_machine(name, SMALL)
    sink, job = program.sink(machine), Job(1234, 500, (Unit(20_001, 777), Unit(21_000, 1000), Unit(60_003, 3000)))
    assert len({program.result(sink, job, chunk=chunk) for chunk in (1, 7, 500, 10**6)}) == 1


def test_a_job_may_start_inside_a_block():
    trace = Trace()
    trace.run("mov rax, [rbx]; mov rcx, [rdx]; jmp .", DATA, DATA + 64)
    trace.run("mov rax, [rbx]; mov rcx, [rdx]; jmp .", DATA, DATA + 64)
    assert [trace.totals(plain(), 3, start)["l1d_misses"] for start in range(4)] == [0, 1, 2, 2]


@pytest.mark.parametrize("afterwards", [(2, 1, 0), (2, 3, 2)])
def test_recency_survives_renumbering(afterwards):
    """The ranks start again after 2^26 uses, and a sweep is 56."""
    trace, sweep = Trace(), (Access(0, False, True, 8, 1, 0, Shape.STRING),)

    def visit(*places):
        for offset in (64 * 7 + place * 16 * 4096 for place in places):
            trace.run("mov rax, [rbx]; jmp .", DATA + 4096 + offset, at=CODE + offset)

    trace.run("rep stosq; jmp .", DATA + 4096 * 8 + 512, DATA + 4096 * 9, accesses=sweep)
    trace.repeat(1_100_000)
    visit(*[0, 1] * 200)
    trace.records += trace.records[:150_000]
    trace.instructions += 2 * 150_000
    since = trace.instructions
    visit(*afterwards)
    machine = plain(l1d__size="8KiB", l1i__size="8KiB", dtlb__entries=8, dtlb__ways=2)
    counts = trace.totals(machine, since, detailed_warming=0)
    assert counts["l1d_misses"] == counts["l1i_misses"] == counts["dtlb_misses"] == 2


def sampled(trace, machine, warm, touched=EVERYTHING, **options):
    """The same units, each after `warm` instructions, or all from the start."""
    units = tuple(Unit(int(share * trace.instructions), 1000) for share in np.linspace(0.6, 0.95, 8))
    jobs = [Job(0, 300, units)] if warm is None else [Job(unit.position - 300 - warm, 300, (unit,)) for unit in units]
    sink = trace.sink(machine, **options)
    return decode(machine, [trace.result(sink, job, touched, chunk=5000) for job in jobs])


def bounds(measurements):
    return measurements.columns["cycles_pessimistic"].sum(), measurements.columns["cycles"].sum()


@pytest.mark.parametrize("name", ["pfsa-2mb", "smarts-8way", "westmere", "skylake", "zen3"])
def test_the_bounds_hold_the_always_warm_cycles_and_close(program, name):
    machine = load_machine(name, SMALL)
    low, truth = bounds(sampled(program, machine, None))
    assert low == truth
    gaps = []
    for warm in (0, 2000, 20_000):
        low, high = bounds(sampled(program, machine, warm))
        assert low < truth < high
        gaps.append(high - low)
    assert gaps == sorted(gaps, reverse=True)


def test_turning_the_bounds_off_changes_no_estimate(program):
    on, off = (sampled(program, load_machine(), 1000, bounds=wanted) for wanted in (True, False))
    assert bounds(off) == (bounds(on)[1], bounds(on)[1])


def cycle_through(text, places, rounds=3):
    trace = Trace()
    for at, addresses in places * rounds:
        trace.run(text, *addresses, at=at)
    return trace


def biased_branches():
    trace = Trace()
    for site in list(range(300)) * 12:
        trace.run("jz .", at=CODE + site * 3)
    return trace


ONLY_COLD = {
    "l1d": (
        {"l2__size": 0},
        lambda: cycle_through("mov rax, [rax]; jmp .", [(CODE, [DATA + n * 64]) for n in range(900)]),
    ),
    "tlb": (
        {"dtlb__entries": 1024, "paging__walk_latency": 400},
        lambda: cycle_through("mov rax, [rax]; jmp .", [(CODE, [DATA + n * 4160]) for n in range(900)]),
    ),
    "btb": ({"branch__btb_miss_penalty": 50}, lambda: cycle_through("jmp .", [(CODE + n * 3, []) for n in range(900)])),
    "branch": ({"branch__predictor": "bimodal", "branch__penalty": 50}, biased_branches),
}


@pytest.mark.parametrize("structure", ONLY_COLD)
def test_the_bounds_cover_each_structure(structure):
    """A loop that fits: warm, it never misses, which is what the pessimistic bound supposes."""
    changes, make = ONLY_COLD[structure]
    machine, trace = plain(**changes), make()
    unit = Unit(trace.instructions - 200, 200)
    warm, cold = (trace.measure(machine, Job(start, 50, (unit,))) for start in (0, unit.position - 50))
    assert cold.coldest() == structure
    assert bounds(cold)[0] == bounds(warm)[1] < bounds(cold)[1] / 10


def test_a_first_touch_is_a_real_miss():
    trace = cycle_through("mov rax, [rax]; jmp .", [(CODE, [DATA + n * 64]) for n in range(2000)], rounds=1)
    code_and_first_half = [(CODE, CODE + 4096), (DATA, DATA + 64 * 1024)]
    doubtful, sure = (trace.totals(plain(), 3000, 2800, touched) for touched in (EVERYTHING, code_and_first_half))
    assert doubtful["cycles_pessimistic"] == 3 * 500
    assert sure["cycles_pessimistic"] == sure["cycles"] == doubtful["cycles"] == 123 * 500


def test_the_bounds_allow_for_write_backs_that_a_cold_cache_lacks():
    """Every miss is a first touch, but only a full cache shares memory's bandwidth with its dirty victims."""
    trace = cycle_through("mov [rbx], rax; jmp .", [(CODE, [DATA + n * 64]) for n in range(8000)], rounds=1)
    machine, touched = plain(memory__burst=40, l1d__size="1KiB", l2__size="256KiB"), [(DATA, DATA + 64 * 7040)]
    warm, cold = (trace.totals(machine, 15_000, start, touched) for start in (0, 14_400))
    assert (cold["cycles_pessimistic"], cold["cycles"], warm["cycles"]) == (40 * 500, 80 * 500, 80 * 500)


def test_a_full_set_makes_a_miss_real():
    generator = random.Random(1)
    places = [(CODE, [DATA + generator.randrange(10**6) * 64]) for _ in range(3000)]
    counts = cycle_through("mov rax, [rax]; jmp .", places, 1).totals(plain(l1d__size="1KiB", l2__size="4KiB"), 5000, 1)
    assert counts["cycles_pessimistic"] == counts["cycles"] == 123 * 500
