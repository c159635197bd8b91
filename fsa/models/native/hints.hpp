// Short cuts to the entries of tag arrays, so that nearly every hit costs one comparison.
#pragma once

#include "tags.hpp"

ALWAYS_INLINE bool covers(const Way *way, u64 span, u64 address) { return (way->key ^ address) < span; }

// Remembers where addresses were last found. A wrong hint only costs time.
// A hint may have a note beside it.
// The array's ways live in here, unless there are too many, so that a hint takes two bytes and no pointer.
template <u32 GRAIN, bool HAS_NOTES = false> class Hints {
public:
    static constexpr u32 INDEX_BITS = 13;

    Hints() { nowhere.key = UNUSED; }

    Way *storage(u64 entries) { return entries <= MOST_WAYS ? ways : nullptr; }

    ALWAYS_INLINE u16 &hint(u64 address) { return offsets[bits_of<GRAIN, INDEX_BITS>(address)][0]; }
    ALWAYS_INLINE u16 &note(u64 address) { return offsets[bits_of<GRAIN, INDEX_BITS>(address)][HAS_NOTES]; }
    ALWAYS_INLINE Way *at(u64 hint) { return reinterpret_cast<Way *>(reinterpret_cast<u64 *>(this) + hint); }
    ALWAYS_INLINE Way *operator[](u64 address) { return at(hint(address)); }

    ALWAYS_INLINE void remember(u64 address, const Way *way) {
        size_t bytes = reinterpret_cast<size_t>(way) - reinterpret_cast<size_t>(this);
        hint(address) = bytes < sizeof *this ? bytes / 8 : 0;
    }

    void forget(u64 start, u64 size) {
        for (u64 offset = 0; offset < size; offset += 1 << GRAIN) hint(start + offset) = 0;
    }

    // The same for hints with a given note, in whole pages.
    void forget_noted(u64 start, u64 size, u16 wanted) {
        for (u64 offset = 0; offset < least(size, 1 << (GRAIN + INDEX_BITS)); offset += 4096) {
            u32 *pairs = reinterpret_cast<u32 *>(&hint(start + offset));
            for (u32 index = 0; index < 4096 >> GRAIN; index++) pairs[index] *= pairs[index] >> 16 != wanted;
        }
    }

private:
    static constexpr u32 MOST_WAYS = 8192;
    Way nowhere;
    u16 offsets[1 << INDEX_BITS][1 + HAS_NOTES] = {};  // from `nowhere`, in words
    Way ways[MOST_WAYS];
};

constexpr u32 LINE_GRAIN = 6;
using LineHints = Hints<LINE_GRAIN, true>;

// An LRU array with hints.
template <u32 GRAIN> struct HintedTags {
    HintedTags(Arena &arena, Clock &clock, Geometry shape) : tags(arena, clock, shape, hints.storage(shape.entries)) {}

    ALWAYS_INLINE bool holds(const Way *way, u64 address) const {
        return GRAIN ? covers(way, tags.span, address) : way->key == address;
    }

    ALWAYS_INLINE bool quick_hit(u64 address, u32 &now) {
        Way *way = hints[address];
        if (UNLIKELY(!holds(way, address))) return false;
        way->rank = ++now;
        return true;
    }

    ALWAYS_INLINE Tags::Use use(u64 address) {
        Tags::Use result = tags.use(address);
        hints.remember(address, result.way);
        return result;
    }

    ALWAYS_INLINE void attach(u64 address, Stamp &stamp) {
        if (Way *way = hints[address]; holds(way, address)) tags.attach(way, stamp);
    }

    Hints<GRAIN> hints;
    Tags tags;
};
