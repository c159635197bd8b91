// The first-level TLB for data, with LRU replacement. It is laid out for hits, since every access has to use it.
//
// Recently used pages have slots, and the L1D's hint to a line notes its page's. So an access that has found its line
// by a hint needs no look-up for its page: the stamp in that slot tells whether it is in the TLB.
#pragma once

#include "hints.hpp"

class DataTlb {
public:
    DataTlb(Arena &arena, const tlb_config &config, u32 page_shift)
        : shift(page_shift), ways(config.ways),
          sets(config.entries / ways), stamps(arena.uninitialised<Stamp *>(config.entries)),
          lodgers(arena.array<Slot>(config.entries, {{NEVER_USED}})) {
        for (u32 way = 0; way < config.entries; way++) stamps[way] = &lodgers[way].stamp;
    }

    u64 page_size() const { return u64(1) << shift; }
    bool parts_neighbours() const { return sets > 1; }

    // A note is a slot's place, in words.
    ALWAYS_INLINE Stamp &stamp(u64 note) { return *reinterpret_cast<Stamp *>(reinterpret_cast<u64 *>(slots) + note); }
    u16 last_note = 0;  // of the page that was used last

    ALWAYS_INLINE Tags::Use use(u64 address, u32 &now, LineHints &lines) {
        u64 page = address >> shift;
        Slot *pair = slots + (scramble(page) >> (33 - SLOT_BITS)) * 2, *found = pair + (pair[1].page == page);
        Slot &own = LIKELY(found->page == page) ? *found : take_over(pair, page, lines);
        last_note = note_of(own);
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
    static constexpr u32 SLOT_BITS = 14, NEVER_USED = 0;

    struct Slot {
        Stamp stamp;  // attached while the page is in the TLB
        u64 page = NEVER;
    };

    u16 note_of(const Slot &slot) const { return (&slot - slots) * sizeof(Slot) / 8; }

    ALWAYS_INLINE Stamp **set_of(u64 page) const {
        return stamps + (LIKELY(!(sets & (sets - 1))) ? page & (sets - 1) : page % sets) * ways;
    }

    // A page may have either of two slots, so that two busy ones never keep taking each other's.
    NEVER_INLINE Slot &take_over(Slot *pair, u64 page, LineHints &lines) {
        Slot &own = pair[pair[0].page != NEVER && (pair[1].page == NEVER || pair[1].stamp.rank < pair[0].stamp.rank)];
        if (own.page != NEVER) lines.forget_noted(own.page << shift, page_size(), note_of(own));
        if (UNLIKELY(own.stamp.is_attached())) {
            Stamp **way = std::find(set_of(own.page), set_of(own.page) + ways, &own.stamp);
            *way = &(lodgers[way - stamps] = own).stamp;
        }
        own = {{}, page};
        for (Stamp **way = set_of(page), **end = way + ways; way < end; way++)
            if (Slot &lodger = lodgers[way - stamps]; *way == &lodger.stamp && lodger.page == page)
                *way = &(own = lodger).stamp;
        return own;
    }

    const u32 shift, ways, sets;
    Stamp **const stamps;  // by way
    Slot *const lodgers;   // by way: for one that is empty, or whose page has lost its slot
    Slot slots[1 << SLOT_BITS];
};
