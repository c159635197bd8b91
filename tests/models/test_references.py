"""On random traces, the native caches, TLBs and predictors count exactly what the plain Python ones do."""

import random
from collections import Counter

import pytest
from model_harness import CODE, Trace, plain, random_program
from reference_models import PREDICTORS, Array, Hierarchy

TLBS = {"itlb__entries": 4, "itlb__ways": 2, "dtlb__entries": 8, "dtlb__ways": 8, "stlb__entries": 24, "stlb__ways": 4}


def random_caches(generator, replacement):
    settings = {"l2__size": 0}
    for level, name in enumerate(["l1i", "l1d", "l2", "l3", "l4"][: generator.randint(2, 5)]):
        ways = generator.choice([1, 2, 4, 8, 16] + [3, 12] * (replacement != "plru"))
        sets = max(generator.choice([12, 16, 32]) * 2 ** max(level - 1, 0) // ways, 1)
        settings |= {f"{name}__size": sets * ways * 64, f"{name}__ways": ways, f"{name}__replacement": replacement}
        if level >= 2:
            inclusion = generator.choice(["non-inclusive", "inclusive", "exclusive"])
            settings |= {f"{name}__latency": 20 * level, f"{name}__inclusion": inclusion}
    return settings


@pytest.mark.parametrize("replacement", ["lru", "plru", "srrip"])
@pytest.mark.parametrize("seed", range(16))
def test_caches_and_tlbs(replacement, seed):
    machine = plain(**TLBS, **random_caches(random.Random(seed), replacement))
    trace, reference = random_program(seed % 2, 3000), Hierarchy(machine)
    position, end = 0, None
    for number, record in enumerate(trace.records):
        if number == 1500:
            since, reference.counts = position, Counter()
        block = trace.blocks[record[0]]
        # Code that runs straight on still has its line.
        first = -(-end // 64) * 64 if block.address == end else block.address
        end = block.address + sum(map(len, block.instructions))
        if first < end:
            reference.access("l1i", first, end - first)
        for access in block.accesses:
            reference.access("l1d", record[access.slot], access.size, access.writes)
        position += len(block.instructions)

    names = [f"{cache}_{count}" for cache in machine.cache_names for count in ("misses", "writebacks")]
    names += ["itlb_misses", "dtlb_misses", "page_walks", "memory_reads", "memory_writes"]
    assert reference.counts["memory_writes"] and reference.counts["page_walks"]
    for detailed_warming in (0, since):
        counts = trace.totals(machine, since, detailed_warming=detailed_warming)
        assert {name: counts[name] for name in names} == {name: reference.counts[name] for name in names}


@pytest.mark.parametrize("line_size", [16, 64, 256])
@pytest.mark.parametrize(("entries", "ways", "page_size"), [(12, 2, 4096), (6000, 6, 4096), (16, 4, 2 << 20)])
def test_a_data_tlb_under_more_pages_than_it_has_slots(entries, ways, page_size, line_size):
    """The pages are a power of two apart, so that their lines also share hints and ways."""
    generator, trace, reference, misses = random.Random(entries), Trace(), Array(entries, ways), 0
    pages = [64 * generator.randrange(1 << 20) + generator.randrange(6) for _ in range(9000)]
    for index in range(60_000):
        page, offset = pages[generator.randrange(generator.choice([3, 20, len(pages)]))], generator.randrange(512)
        if generator.random() < 0.01:  # a line that stays in the cache while its page is long unused
            page, offset = pages[number := generator.randrange(100, 148)], 1024 + number % 48 * 64
        trace.run("mov al, [rbx]; jmp .", page * page_size + offset)
        misses += not reference.use(page) and index >= 20_000
    tlb = {"dtlb__entries": entries, "dtlb__ways": ways, "paging__page_size": page_size}
    machine = plain(**tlb, memory__line_size=line_size, l1d__ways=1)
    for detailed_warming in (0, 40_000):
        assert trace.totals(machine, 40_000, detailed_warming=detailed_warming)["dtlb_misses"] == misses


def random_branches(generator, count):
    """Branches that are biased, periodic, or copies of an earlier outcome."""
    outcomes, runs = [False] * 40, Counter()
    habits = [(generator.randrange(3), generator.randint(2, 30)) for _ in range(60)]
    site = 0
    for _ in range(count):
        kind, parameter = habits[site]
        runs[site] += 1
        taken = (generator.random() < parameter / 31, runs[site] % parameter > 0, outcomes[-parameter])[kind]
        outcomes.append(taken)
        yield CODE + site * 37, taken
        site = (site + 1) % 12 if generator.random() < 0.97 else generator.randrange(len(habits))


@pytest.mark.parametrize("predictor", PREDICTORS)
@pytest.mark.parametrize("seed", range(4))
def test_direction_predictors(predictor, seed):
    generator = random.Random(seed)
    sizes = {f"branch__{key}": 2 ** generator.randint(4, 10) for key in ("entries", "local_entries", "tage_entries")}
    sizes |= {"branch__history": generator.randint(1, 14), "branch__tage_history": generator.randint(20, 300)}
    sizes |= {"branch__local_history": (0, 5, 8, 14)[seed], "branch__local_counters": 256}
    machine, trace = plain(branch__predictor=predictor, **sizes), Trace()
    reference, wrong = PREDICTORS[predictor](machine.settings["branch"]), []
    for pc, taken in random_branches(generator, 5000):
        after = trace.run("jz .", at=pc)
        trace.run("jmp .", at=after + 8 * taken)
        wrong.append(reference.resolve(pc, taken) != taken)
    assert trace.totals(machine)["branch_mispredictions"] == sum(wrong)
    assert trace.totals(machine, 8000, detailed_warming=0)["branch_mispredictions"] == sum(wrong[4000:]) > 0


@pytest.mark.parametrize(("entries", "ways"), [(16, 1), (32, 4), (39, 13), (16384, 8)])
def test_branch_target_buffer(entries, ways):
    generator, trace, reference, missed = random.Random(entries), Trace(), Array(entries, ways), []
    for _ in range(3000):
        trace.run("jmp .", at=(pc := CODE + 5 * generator.randrange(generator.choice([20, 2000]))))
        missed.append(not reference.use(pc ^ pc >> 7))
    counts = trace.totals(plain(branch__btb_entries=entries, branch__btb_ways=ways), 1000, detailed_warming=0)
    # A branch is counted with the block that it leads to.
    assert counts["btb_misses"] == sum(missed[999:-1])


@pytest.mark.parametrize("entries", [1024, 2048, 4096])
@pytest.mark.parametrize("steady_branches", [1, 2, 3])
def test_tage_learns_a_pattern_whatever_the_length_of_its_loop(entries, steady_branches):
    generator, trace = random.Random(0), Trace()
    for taken in [generator.random() < 0.5 for _ in range(200)] * 12:
        trace.run("jz .", at=CODE)
        for index in range(steady_branches):
            trace.run("jz .", at=CODE + (2, 9)[taken] * (index == 0) + 20 * index)
    machine = plain(branch__predictor="tage", branch__tage_entries=entries)
    assert trace.totals(machine, trace.instructions * 11 // 12)["branch_mispredictions"] < 10
