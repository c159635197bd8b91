// The first-level TLB for data, with LRU replacement. It is laid out for hits, since every access has to use it.
//
// Recently used pages have slots, and the L1D's hint to a line notes its page's. So an access that has found its line
// by a hint needs no look-up for its page: that slot tells whether it is in the TLB.
#pragma once

#include "hints.hpp"

class DataTlb {
public:
    struct Slot {
        u32 rank = 0;     // 0 if it was never used
        u32 absent = ~0;  // 0 while the page is in the TLB
        u64 page = NEVER;
    };

    DataTlb(Arena &arena, const tlb_config &config, u32 page_shift)
        : shift(page_shift), ways(config.ways), sets(config.entries / ways),
          members(arena.uninitialised<Slot *>(config.entries)), lodgers(arena.array<Slot>(config.entries)) {
        for (u32 way = 0; way < config.entries; way++) members[way] = lodgers + way;
    }

    u64 page_size() const { return u64(1) << shift; }
    bool parts_neighbours() const { return sets > 1; }

    // A note is a slot's place, in words.
    ALWAYS_INLINE Slot &slot(u64 note) { return *reinterpret_cast<Slot *>(reinterpret_cast<u64 *>(slots) + note); }
    u16 last_note = 0;  // of the page that was used last

    ALWAYS_INLINE Tags::Use use(u64 address, u32 &now, LineHints &lines) {
        u64 page = address >> shift;
        Slot *pair = pair_of(page), *found = pair + (pair[1].page == page);
        Slot &own = LIKELY(found->page == page) ? *found : take_over(pair, page, lines);
        last_note = note_of(own);
        Tags::Use result = {nullptr, bool(own.absent), false};
        if (result.missed) {
            Slot **set = set_of(page);
            u64 oldest = NEVER;
            for_each_number(ways, [&](u64 way) INLINED { keep_least(oldest, u64(set[way]->rank) << 32 | way); });
            result.cold = !(oldest >> 32);
            std::exchange(set[u32(oldest)], &own)->absent = ~0;
            own.absent = 0;
        }
        own.rank = ++now;
        return result;
    }

    // As Tags::renumber.
    void renumber() {
        for (Slot &slot : slots) slot.rank *= !slot.absent;
        for (Slot **set = members; set < members + sets * ways; set += ways) {
            std::vector<Slot *> by_age(set, set + ways);
            std::sort(by_age.begin(), by_age.end(), [](Slot *a, Slot *b) { return a->rank < b->rank; });
            for (u32 age = 0; age < ways; age++)
                if (by_age[age]->rank) by_age[age]->rank = age + 1;
        }
    }

private:
    static constexpr u32 PAIRS = 2048;

    // Neighbouring pages have neighbouring slots, for the sake of the host's cache.
    ALWAYS_INLINE Slot *pair_of(u64 page) { return slots + (page + (scramble(page >> 8) >> 16)) % PAIRS * 2; }

    u16 note_of(const Slot &slot) const { return (&slot - slots) * sizeof(Slot) / 8; }

    ALWAYS_INLINE Slot **set_of(u64 page) const {
        return members + (LIKELY(!(sets & (sets - 1))) ? page & (sets - 1) : page % sets) * ways;
    }

    // A page may have either of two slots, so that two busy ones never keep taking each other's.
    NEVER_INLINE Slot &take_over(Slot *pair, u64 page, LineHints &lines) {
        Slot &own = pair[pair[1].rank < pair[0].rank];
        if (own.page != NEVER) lines.forget_noted(own.page << shift, page_size(), note_of(own));
        if (UNLIKELY(!own.absent)) {
            Slot **way = std::find(set_of(own.page), set_of(own.page) + ways, &own);
            *way = &(lodgers[way - members] = own);
        }
        own = {0, ~0u, page};
        for (Slot **way = set_of(page), **end = way + ways; way < end; way++)
            if (*way == lodgers + (way - members) && (*way)->page == page) *way = &(own = **way);
        return own;
    }

    const u32 shift, ways, sets;
    Slot **const members;  // by way
    Slot *const lodgers;   // by way: for one that is empty, or whose page has lost its slot
    Slot slots[2 * PAIRS];
};
