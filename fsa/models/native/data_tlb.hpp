// The first-level TLB for data, with LRU replacement. It is laid out for hits, since every access has to use it.
//
// Pages take turns at a large table of stamps, and only the lines of a stamp's owner have hints in the L1D. So an
// access that has found its line by a hint needs no comparison for its page.
#pragma once

#include "hints.hpp"

class DataTlb {
public:
    struct Slot {
        Stamp stamp;     // attached while the page is in the TLB
        u32 owner = ~0;  // the rest of the page's number
    };

    DataTlb(Arena &arena, const tlb_config &config, u32 page_shift)
        : shift(page_shift), top_bit(later(shift + LOW_BITS, has_quick_pext() ? FAR_BIT : 0)), ways(config.ways),
          sets(config.entries / ways), stamps(arena.uninitialised<Stamp *>(config.entries)),
          lodgers(arena.array<Lodger>(config.entries)) {
        for (u32 way = 0; way < config.entries; way++) stamps[way] = &lodgers[way].stamp;
    }

    u64 page_size() const { return u64(1) << shift; }
    bool parts_neighbours() const { return sets > 1; }

    // The bits of an address that choose its slot.
    u64 slot_mask() const { return LOW_MASK << shift | u64(1) << top_bit; }

    ALWAYS_INLINE Slot &slot(u64 address) {
        return slots[(address >> shift & LOW_MASK) | (address >> top_bit & 1) << LOW_BITS];
    }

    ALWAYS_INLINE Tags::Use use(u64 address, u32 &now, LineHints &lines) {
        Slot &own = slot(address);
        u64 page = address >> shift;
        if (UNLIKELY(own.owner != page >> LOW_BITS)) take_over(own, page, lines);
        Tags::Use result = {nullptr, !own.stamp.is_attached(), false};
        if (result.missed) {
            Stamp **set = set_of(page);
            u64 oldest = NEVER;
            for_each_number(ways, [&](u64 way) INLINED { keep_least(oldest, u64(set[way]->rank) << 32 | way); });
            result.cold = oldest >> 32 == NEVER_USED;
            *std::exchange(set[u32(oldest)], &own.stamp) = {};
        }
        own.stamp.rank = ++now;
        return result;
    }

    // As Tags::renumber.
    void renumber() {
        for (Stamp **set = stamps; set < stamps + sets * ways; set += ways) {
            std::vector<Stamp *> by_age(set, set + ways);
            std::sort(by_age.begin(), by_age.end(), [](Stamp *a, Stamp *b) { return a->rank < b->rank; });
            for (u32 age = 0; age < ways; age++)
                if (by_age[age]->rank != NEVER_USED) by_age[age]->rank = NEVER_USED + 1 + age;
        }
    }

private:
    // The guest's stack and its first mappings are in step but for FAR_BIT, and would keep taking each other's slots.
    static constexpr u32 LOW_BITS = 15, FAR_BIT = 34, NEVER_USED = 0;
    static constexpr u64 LOW_MASK = (1 << LOW_BITS) - 1;

    // A way's own stamp, for a page that is in the TLB but has lost its slot.
    struct Lodger {
        Stamp stamp = {NEVER_USED};
        u64 page = NEVER;
    };

    // Compiled code needs it for a mask with a gap. AMD had it in microcode before Zen 3.
    static bool has_quick_pext() {
        return __builtin_cpu_supports("bmi2") && !__builtin_cpu_is("amdfam15h") && !__builtin_cpu_is("amdfam17h");
    }

    ALWAYS_INLINE Stamp **set_of(u64 page) const {
        return stamps + (LIKELY(!(sets & (sets - 1))) ? page & (sets - 1) : page % sets) * ways;
    }

    NEVER_INLINE void take_over(Slot &own, u64 page, LineHints &lines) {
        u64 last = u64(own.owner) << LOW_BITS | (page & LOW_MASK);
        if (own.owner != Slot().owner) lines.forget(last << shift, page_size());
        if (own.stamp.is_attached()) {
            Stamp **way = std::find(set_of(last), set_of(last) + ways, &own.stamp);
            *way = &(lodgers[way - stamps] = {own.stamp, last}).stamp;
        }
        own = {{}, u32(page >> LOW_BITS)};
        for (Stamp **way = set_of(page), **end = way + ways; way < end; way++)
            if (Lodger &lodger = lodgers[way - stamps]; *way == &lodger.stamp && lodger.page == page)
                *way = &(own.stamp = lodger.stamp);
    }

    const u32 shift, top_bit, ways, sets;
    Stamp **const stamps;  // by way
    Lodger *const lodgers;
    Slot slots[2 << LOW_BITS];
};
