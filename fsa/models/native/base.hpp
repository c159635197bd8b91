// Small things that every model uses.
#pragma once

#include <sys/mman.h>

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <new>
#include <stdexcept>
#include <string>
#include <utility>
#include <vector>

#include "fsa_plugin.h"
#include "model.h"

#define LIKELY(condition) __builtin_expect(!!(condition), 1)
#define UNLIKELY(condition) __builtin_expect(!!(condition), 0)
#define ALWAYS_INLINE inline __attribute__((always_inline))
#define INLINED __attribute__((always_inline))  // for lambdas
#define NEVER_INLINE __attribute__((noinline))

using u8 = uint8_t;
using u16 = uint16_t;
using u32 = uint32_t;
using u64 = uint64_t;
using Cycle = uint64_t;

constexpr u64 NEVER = ~u64(0);
constexpr u32 ADDRESS_BITS = 56;  // only a prefetch can name an address beyond them

// By value, unlike std::max, so that they compile to conditional moves.
ALWAYS_INLINE u64 later(u64 a, u64 b) { return a > b ? a : b; }
ALWAYS_INLINE u64 least(u64 a, u64 b) { return a < b ? a : b; }
ALWAYS_INLINE u64 excess(u64 a, u64 b) { return later(a, b) - b; }

// For conditions that the host could not predict.
ALWAYS_INLINE u64 choose(bool condition, u64 a, u64 b) {
    return __builtin_expect_with_probability(condition, true, 0.5) ? a : b;
}

ALWAYS_INLINE void keep_least(u64 &least, const u64 &other) {
    asm("cmp %1, %0; cmova %1, %0" : "+r"(least) : "rm"(other) : "cc");
}

template <u32 FIRST, u32 COUNT> ALWAYS_INLINE u64 bits_of(u64 value) {
#ifdef __BMI__
    if (FIRST) return __builtin_ia32_bextr_u64(value, COUNT << 8 | FIRST);
#endif
    return value >> FIRST & ((1 << COUNT) - 1);
}

inline u32 log2_floor(u64 value) { return 63 - __builtin_clzll(value | 1); }
inline u32 ring_mask(u32 entries) { return (2u << log2_floor(entries)) - 1; }
ALWAYS_INLINE u32 scramble(u64 value) { return value * 0x9E3779B97F4A7C15 >> 32; }

// Memory for one job's state. Huge pages spare a freshly forked child thousands of page faults.
class Arena {
public:
    explicit Arena(int protection_ = PROT_READ | PROT_WRITE) : protection(protection_) {}
    Arena(const Arena &) = delete;
    ~Arena() {
        for (const Chunk &chunk : chunks) munmap(chunk.mapping, chunk.size + HUGE_PAGE);
    }

    // Forget all that was allocated. No destructor runs.
    void clear() { current = used = 0; }

    template <class T> T *uninitialised(size_t count) { return static_cast<T *>(allocate(count * sizeof(T))); }

    template <class T> T *array(size_t count, T value = T()) {
        T *items = uninitialised<T>(count);
        std::fill_n(items, count, value);
        return items;
    }

    template <class T, class... Arguments> T *make(Arguments &&...arguments) {
        return new (allocate(sizeof(T))) T(arguments...);
    }

private:
    static constexpr size_t HUGE_PAGE = 2 << 20;
    struct Chunk {
        char *mapping, *start;
        size_t size;
    };

    void *allocate(size_t size) {
        size = (size + 63) & -64;
        for (; current < chunks.size() && used + size > chunks[current].size; used = 0) current++;
        if (current == chunks.size()) grow(later((size + HUGE_PAGE - 1) & -HUGE_PAGE, 8 * HUGE_PAGE));
        used += size;
        return chunks[current].start + used - size;
    }

    void grow(size_t size) {
        void *mapping = mmap(nullptr, size + HUGE_PAGE, protection, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
        if (mapping == MAP_FAILED) throw std::bad_alloc();
        char *start = reinterpret_cast<char *>((reinterpret_cast<size_t>(mapping) + HUGE_PAGE - 1) & -HUGE_PAGE);
        madvise(start, size, MADV_HUGEPAGE);
        chunks.push_back({static_cast<char *>(mapping), start, size});
    }

    const int protection;
    std::vector<Chunk> chunks;
    size_t current = 0, used = 0;
};

// Things that a job makes for each block that it meets. Its size follows those, not the whole program's blocks.
template <class T> class ById {
public:
    using Id = decltype(T::id);

    explicit ById(Arena &arena_) : arena(arena_), slots(arena.array<T *>(mask + 1)) {}

    template <class Make> ALWAYS_INLINE T &get(Id id, Make make) {
        T *item = *slot_of(id);
        return LIKELY(item) ? *item : add(make());
    }

    // What `get` would most likely return, for prefetching.
    ALWAYS_INLINE const T *guess(u32 id) const { return slots[id & mask]; }

    void clear() { std::fill_n(slots, mask + 1, nullptr), count = 0; }

    template <class Visit> void for_each(Visit visit) {
        for (u32 index = 0; index <= mask; index++)
            if (slots[index]) visit(*slots[index]);
    }

private:
    ALWAYS_INLINE T **slot_of(Id id) const {
        for (u32 index = u32(id);; index += scramble(u32(id)) | 1)
            if (T **slot = slots + (index & mask); !*slot || LIKELY((*slot)->id == id)) return slot;
    }

    NEVER_INLINE T &add(T *item) {
        if (++count * 4 > mask) {
            T **old = slots, **end = slots + mask + 1;
            mask = mask * 4 + 3;
            for (slots = arena.array<T *>(mask + 1); old < end; old++)
                if (*old) *slot_of((*old)->id) = *old;
        }
        return *(*slot_of(item->id) = item);
    }

    Arena &arena;
    u32 mask = (1 << 13) - 1, count = 0;
    T **slots;
};
