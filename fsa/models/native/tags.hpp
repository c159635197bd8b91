// A set-associative tag array with its replacement policy. Caches, TLBs, the BTB and the µop cache are made of it.
#pragma once

#include "plugins.hpp"

// Keys that no address has. A way is UNUSED until its first fill, and INVALID once its line is taken away.
constexpr u64 UNUSED = u64(1) << 63, INVALID = UNUSED + 1;

struct Way {
    u64 key;  // the first address that it covers
    // By whether an access writes. A hit sets its own without reading it, so that hits do not wait for one another.
    bool used[2];
    u16 number : 15, prefetched : 1;
    u32 rank;  // LRU: when it was last used. SRRIP: its re-reference value. Tree-PLRU: a node of the set's tree.

    bool &dirty() { return used[true]; }
    bool is_empty() const { return key - UNUSED < 2; }

    // Ordered as the ranks are, and holds the way's number, so that a search costs two instructions for each way.
    ALWAYS_INLINE const u64 &order() const { return reinterpret_cast<const u64 *>(this)[1]; }
    static ALWAYS_INLINE u32 number_in(u64 order) { return order >> 16 & 0x7FFF; }
};

// Stamps uses for LRU. Several arrays share one, so that functional warming can keep it in a register.
struct Clock {
    // Far below 2^32, so that ordinary runs, and the tests, go through renumbering.
    static constexpr u32 START = 2048, RENUMBER_AT = 1 << 26;
    u32 now = START;
};

// A place outside its array where an entry's uses are noted, so that a hit needs no search. It also tells whether the
// entry is present: the array detaches it when the entry goes.
struct Stamp {
    int32_t rank = INT32_MIN;  // while it is detached: above any rank if unsigned, and below any if signed
    bool is_attached() const { return rank >= 0; }
    u32 later_than(u32 other) const { return std::max<int32_t>(rank, other); }
};

struct Geometry {
    u64 entries;
    u32 ways, shift;  // an entry covers 2^shift addresses
    u32 policy = REPLACEMENT_LRU;
    bool hashed = false;
};

// Unrolled for the usual numbers of ways.
template <class Visit> ALWAYS_INLINE void for_each_number(u32 ways, Visit visit) {
    if (ways == 2) return visit(0), visit(1);
    if (ways == 4) return visit(0), visit(1), visit(2), visit(3);
    auto visit_eight = [&](u64 first) INLINED {
#pragma GCC unroll 8
        for (u32 way = 0; way < 8; way++) visit(first + way);
    };
    if (ways == 8) return visit_eight(0);
    u64 way = 0;
    for (; way + 8 <= ways; way += 8) visit_eight(way);
    for (; UNLIKELY(way < ways); way++) visit(way);
}

class Tags {
public:
    struct Lookup {
        Way *set, *found;
    };

    Tags() = default;
    Tags(Arena &arena, Clock &clock_, Geometry shape, Way *storage = nullptr)
        : span(u64(1) << shape.shift), clock(&clock_),
          array(storage ? storage : arena.uninitialised<Way>(shape.entries)), ways(shape.ways),
          sets(shape.entries ? shape.entries / ways : 0), shift(shape.shift), policy(shape.policy),
          hashed(shape.hashed), plain_index(!hashed && !(sets & (sets - 1))), set_mask(sets - 1),
          evictions(arena.array<u16>(is_lru() ? 0 : sets)) {
        for (u16 way = 0; sets && way < ways; way++) array[way] = {UNUSED, {}, way, false, is_lru()};
        for (u64 done = ways; done < shape.entries; done *= 2)
            memcpy(array + done, array, least(done, shape.entries - done) * sizeof(Way));
    }

    void attach(Plugins &plugins) {
        plugin_touch = plugins.hook<decltype(fsa_touch)>("fsa_touch");
        plugin_victim = plugins.hook<decltype(fsa_victim)>("fsa_victim");
    }

    // For an LRU array. A way's true rank is then the later of its own and its stamp's.
    void allow_stamps(Arena &arena) { stamps = arena.array<Stamp *>(u64(sets) * ways, &no_stamp); }

    ALWAYS_INLINE void attach(Way *way, Stamp &stamp) {
        detach(way);
        stamp.rank = way->rank;
        stamps[index(way)] = &stamp;
    }

    ALWAYS_INLINE void detach(Way *way) {
        if (!stamps) return;
        way->rank = stamps[index(way)]->later_than(way->rank);
        *std::exchange(stamps[index(way)], &no_stamp) = {};
    }

    void detach_all() {
        for (u64 way = 0; stamps && way < u64(sets) * ways; way++) detach(array + way);
    }

    bool exists() const { return sets; }
    bool is_lru() const { return policy == REPLACEMENT_LRU; }
    bool parts_neighbours() const { return sets > 1 && !hashed; }
    size_t index(const Way *way) const { return way - array; }

    ALWAYS_INLINE Lookup find(u64 address) const {
        u64 key = address & -span, order = NEVER;
        Way *set = set_of(address);
        for_each_number(ways, [&](u64 number) INLINED {
            const Way &way = set[number];
            // The compiler would branch here, where the host cannot predict.
            asm("cmp %1, %2; cmove %3, %0" : "+r"(order) : "m"(way.key), "r"(key), "m"(way.order()) : "cc");
        });
        return {set, order == NEVER ? nullptr : set + Way::number_in(order)};
    }

    // Asks the host for a set that will soon be needed.
    ALWAYS_INLINE void expect(u64 address) const {
        const Way *set = set_of(address);
        __builtin_prefetch(set);
        __builtin_prefetch(set + 4);
    }

    ALWAYS_INLINE void touch(Way *way) { way->rank = ++clock->now; }

    ALWAYS_INLINE void touch(Way *set, Way *way, const fsa_access &access) {
        if (LIKELY(is_lru())) return touch(way);
        touch_by_policy(set, way - set, access);
    }

    // Whether a key that is absent might have been present, had warming begun earlier.
    // Only LRU is sure to have forgotten its past once a set has been full.
    bool is_cold(const Way *set) const {
        if (!is_lru()) return evictions[index(set) / ways] < 2 * ways;
        return unused_ways(set);
    }

    u32 unused_ways(const Way *set) const {
        return std::count_if(set, set + ways, [](const Way &way) { return way.key == UNUSED; });
    }

    u64 way_bytes() const { return sets * span; }

    struct Insertion {
        Way *way;
        u64 old_key;
        bool was_dirty;
    };

    ALWAYS_INLINE Insertion insert(Way *set, const fsa_access &access) {
        if (LIKELY(is_lru())) return insert_lru(set, access.address);
        Insertion done = replace(set, victim_by_policy(set, access), access.address);
        touch_by_policy(set, done.way - set, access);
        return done;
    }

    ALWAYS_INLINE Insertion insert_lru(Way *set, u64 address) {
        u64 oldest = NEVER;
        if (stamps) {
            Stamp **own = stamps + index(set);
            for_each_number(ways, [&](u64 number) INLINED {
                keep_least(oldest, u64(own[number]->later_than(set[number].rank)) << 32 | number << 16);
            });
            *std::exchange(own[Way::number_in(oldest)], &no_stamp) = {};
        } else {
            for_each_number(ways, [&](u64 number) INLINED { keep_least(oldest, set[number].order()); });
        }
        Insertion done = replace(set, Way::number_in(oldest), address);
        touch(done.way);
        return done;
    }

    // LRU refills an invalid way before an unused one.
    void invalidate(Way *way) {
        detach(way);
        way->key = INVALID;
        way->dirty() = false;
        if (is_lru()) way->rank = 0;
    }

    struct Use {
        Way *way;
        bool missed, cold;
    };

    // A whole access, for LRU arrays with nothing to write back.
    ALWAYS_INLINE Use use(u64 address) {
        auto [set, found] = find(address);
        if (found) return touch(found), Use{found, false, false};
        Insertion done = insert_lru(set, address);
        return {done.way, true, done.old_key == UNUSED};
    }

    // Lets the clock go back to its start. Only the order within a set matters, so this may happen at any time.
    void renumber() {
        if (!is_lru()) return;
        detach_all();
        std::vector<u64> orders(ways);
        for (Way *set = array; set < array + u64(sets) * ways; set += ways) {
            for (u32 way = 0; way < ways; way++) orders[way] = set[way].order();
            std::sort(orders.begin(), orders.end());
            for (u32 age = 0; age < ways; age++)
                if (Way &way = set[Way::number_in(orders[age])]; !way.is_empty()) way.rank = age + 2;
        }
    }

    u64 span = 0;  // the addresses that an entry covers

private:
    static constexpr u32 DISTANT = 3;

    ALWAYS_INLINE Way *set_of(u64 address) const {
        return array + (LIKELY(plain_index) ? address >> shift & set_mask : odd_index(address >> shift)) * ways;
    }

    u32 odd_index(u64 entry) const {
        u32 bits = log2_floor(sets) + 1;
        if (hashed) entry ^= entry >> bits ^ entry >> 2 * bits;
        return sets & (sets - 1) ? entry % sets : entry & (sets - 1);
    }

    ALWAYS_INLINE Insertion replace(Way *set, u32 number, u64 address) {
        Way *way = set + number;
        Insertion done = {way, way->key, way->dirty()};
        way->key = address & -span;
        way->used[false] = way->used[true] = false;
        way->prefetched = false;
        return done;
    }

    NEVER_INLINE void touch_by_policy(Way *set, u32 way, const fsa_access &access) {
        if (policy == REPLACEMENT_SRRIP) set[way].rank = access.hit ? 0 : DISTANT - 1;
        if (policy == REPLACEMENT_PLUGIN) plugin_touch(index(set) / ways, way, &access);
        if (policy == REPLACEMENT_PLRU)
            for (u32 node = ways + way; node > 1; node /= 2) set[node / 2].rank = ~node & 1;
    }

    NEVER_INLINE u32 victim_by_policy(Way *set, const fsa_access &access) {
        for (u32 way = 0; way < ways; way++)
            if (set[way].is_empty()) return way;
        u32 set_number = index(set) / ways;
        evictions[set_number] += evictions[set_number] < 2 * ways;
        if (policy == REPLACEMENT_PLRU) {
            u32 node = 1;
            while (node < ways) node = 2 * node + set[node].rank;
            return node - ways;
        }
        if (policy == REPLACEMENT_RANDOM) {
            seed = seed * 6364136223846793005 + 1442695040888963407;
            return (seed >> 32) * ways >> 32;
        }
        if (policy == REPLACEMENT_SRRIP) {
            Way *victim = std::max_element(set, set + ways, [](Way &a, Way &b) { return a.rank < b.rank; });
            for (u32 way = 0, ageing = DISTANT - victim->rank; way < ways; way++) set[way].rank += ageing;
            return victim - set;
        }
        u32 way = plugin_victim(set_number, &access);
        if (way < ways) return way;
        throw PluginError{plugin_victim.library, "chose way " + std::to_string(way) + " of " + std::to_string(ways)};
    }

    static inline Stamp no_stamp;

    Stamp **stamps = nullptr;  // by way
    Clock *clock = nullptr;
    Way *array = nullptr;
    u32 ways = 0, sets = 0, shift = 0, policy = REPLACEMENT_LRU;
    bool hashed = false, plain_index = true;
    u64 set_mask = 0;
    u16 *evictions = nullptr;  // by set, until it is warm
    u64 seed = 0;
    Hook<decltype(fsa_touch)> plugin_touch;
    Hook<decltype(fsa_victim)> plugin_victim;
};
