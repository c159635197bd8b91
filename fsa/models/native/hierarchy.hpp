// What the caches, TLBs, prefetchers and DRAM rows hold. It changes in program order and knows nothing of time,
// so functional warming and detailed simulation leave exactly the same state. Physical addresses equal virtual ones.
#pragma once

#include "data_tlb.hpp"
#include "dram_map.hpp"
#include "events.hpp"
#include "prefetchers.hpp"
#include "routes.hpp"

class Hierarchy {
public:
    Hierarchy(Arena &arena, const model_config &config, Plugins &plugins, const Past &past_)
        : line_shift(log2_floor(config.memory.line_size)), page_shift(log2_floor(config.paging.page_size)),
          memory(config.cache_count), walk_reads(config.paging.walk_reads), open_page(config.memory.open_page),
          past(past_), past_bytes(past.bytes()), dram(config.memory),
          open_rows(arena.array<u64>(2 * dram.channels * dram.banks, NEVER)),
          walk_cache(arena, lower_clock,
                     {config.paging.walk_cache_entries, u32(least(config.paging.walk_cache_entries, 4)),
                      page_shift + TABLE_SHIFT}),
          stlb(arena, lower_clock, {config.stlb.entries, config.stlb.ways, page_shift}),
          itlb(arena, clock, {config.itlb.entries, config.itlb.ways, page_shift}),
          dtlb(arena, config.dtlb, page_shift) {
        for (u32 level = 0; level < memory; level++) {
            const cache_config &wanted = config.caches[level];
            Cache &cache = caches[level];
            u64 lines = wanted.size >> line_shift;
            Geometry shape = {lines, wanted.ways, line_shift, wanted.replacement, bool(wanted.hashed)};
            cache.tags =
                level < L2 ? Tags(arena, clock, shape, hints[level].storage(lines)) : Tags(arena, lower_clock, shape);
            cache.prefetcher = Prefetcher(arena, wanted, line_shift);
            cache.inclusion = wanted.inclusion;
            cache.hides_hits = level < L2 && wanted.prefetcher != PREFETCHER_PLUGIN;
            cache.passes_down = below(level) < memory && config.caches[below(level)].inclusion == INCLUSION_EXCLUSIVE;
            cache.reports_clean = cache.passes_down || wanted.inclusion == INCLUSION_INCLUSIVE;
            may_defer &= level < L2 ? cache.tags.is_lru() && !cache.prefetcher.exists() && !cache.passes_down
                                    : wanted.inclusion != INCLUSION_INCLUSIVE;
            fsa_geometry geometry = {u32(lines / wanted.ways), wanted.ways, config.memory.line_size};
            if (wanted.replacement_library)
                plugins.load(wanted.replacement_library, geometry), cache.tags.attach(plugins);
            if (wanted.prefetcher_library)
                plugins.load(wanted.prefetcher_library, geometry), cache.prefetcher.attach(plugins);
        }
    }

    const u32 line_shift, page_shift;
    Outcome *outcome = nullptr;  // where events go; none during functional warming
    u32 piece = 0;
    Clock clock;  // of every array with hints. The quick functions take a copy of it.

    // Completes an access if it hits its page and one line, at a place there below `limit`. Else it does nothing.
    template <Level level> ALWAYS_INLINE bool quick_hit(u64 address, u64 limit, u64 writes, u32 &now) {
        Way *line = hints[level][address];
        if (UNLIKELY((line->key ^ address) >= limit)) return false;
        if (level == L1I) {
            if (UNLIKELY(!itlb.quick_hit(address, now))) return false;
        } else {
            DataTlb::Slot &page = dtlb.slot(hints[L1D].note(address));
            if (UNLIKELY(page.absent)) return false;
            page.rank = ++now;
            line->used[writes] = true;
        }
        line->rank = now;
        return true;
    }

    // The same for a block's fetch, with hints of its own. One that `jumped` there needs its first line and page too.
    template <bool jumped> ALWAYS_INLINE bool quick_fetch(const Route &route, u32 &now) {
        Way *line = hints[L1I].at(route.new_line_hint);
        if (UNLIKELY(line->key != route.new_line)) return false;
        if (jumped) {
            Way *head = hints[L1I].at(route.head_hint), *page = itlb.hints.at(route.page_hint);
            if (UNLIKELY(!covers(head, caches[L1I].tags.span, route.address))) return false;
            if (UNLIKELY(!covers(page, itlb.tags.span, route.address))) return false;
            head->rank = page->rank = ++now;
        }
        line->rank = ++now;
        return true;
    }

    LineHints &line_hints(Level level) { return hints[level]; }
    Tags &tags(Level level) { return caches[level].tags; }

    ALWAYS_INLINE void attach_code_line(u64 address, Stamp &stamp) {
        if (Way *way = hints[L1I][address]; covers(way, tags(L1I).span, address)) tags(L1I).attach(way, stamp);
    }

    // A demand fetch that leaves both stamps attached, if it can.
    ALWAYS_INLINE void fetch_and_attach(u64 address, Stamp &line, Stamp &page) {
        if (!page.is_attached()) translate<L1I>(address, address), itlb.attach(address, page);
        else page.rank = ++clock.now;
        if (line.is_attached()) line.rank = ++clock.now;
        else if (may_defer) tags(L1I).attach(access_deferring<L1I>(address, address, FSA_FETCH, DEMAND), line);
        else access_cache<L1I>(address, address, FSA_FETCH, DEMAND), attach_code_line(address, line);
    }

    void refresh_hints(Route &route) {
        route.new_line_hint = route.new_line >> ADDRESS_BITS ? 0 : hints[L1I].hint(route.new_line);
        route.head_hint = hints[L1I].hint(route.address);
        route.page_hint = itlb.hints.hint(route.address);
    }

    ALWAYS_INLINE bool quick_wrong_path(u64 address) {
        Way *line = hints[L1I][address];
        return covers(line, caches[L1I].tags.span, address) && (line->rank = ++clock.now);
    }

    // An access within one line.
    template <Level level>
    ALWAYS_INLINE void access(u64 address, u64 pc, fsa_access_kind kind, EventKind purpose = DEMAND) {
        if (purpose == DEMAND) translate<level>(address, pc);
        access_cache<level>(address, pc, kind, purpose);
    }

    template <Level level>
    ALWAYS_INLINE void access_cache(u64 address, u64 pc, fsa_access_kind kind, EventKind purpose) {
        if (Way *way = hints[level][address]; covers(way, caches[level].tags.span, address)) {
            way->rank = ++clock.now;
            way->used[kind == FSA_STORE] = true;
        } else if (may_defer && !outcome) {
            access_deferring<level>(address, pc, kind, purpose);
        } else {
            access_now<level>(address, pc, kind, purpose);
        }
    }

    template <Level level>
    ALWAYS_INLINE Way *access_deferring(u64 address, u64 pc, fsa_access_kind kind, EventKind purpose) {
        Tags &first = caches[level].tags;
        auto [set, way] = first.find(address);
        if (way) {
            first.touch(way);
        } else {
            if (UNLIKELY(deferred_count == MOST_DEFERRED)) catch_up();
            Tags::Insertion done = first.insert_lru(set, address);
            deferred[deferred_count++] = {address, pc, done.old_key, kind, done.was_dirty, purpose == DEMAND};
            caches[L2].tags.expect(address);
            if (level == L1D) caches[L2].tags.expect(choose(done.was_dirty, done.old_key, address));
            way = done.way;
        }
        way->used[kind == FSA_STORE] = true;
        remember<level>(address, way);
        return way;
    }

    // Gives the lower levels the misses that were deferred, in their order.
    NEVER_INLINE void catch_up() {
        const Deferred *end = deferred + std::exchange(deferred_count, 0);
        for (const Deferred *miss = deferred; miss < end; miss++) {
            fsa_access request = {miss->address, miss->pc, miss->kind, false, false};
            Source source = {};
            supply_inline(L2, request, source);
            if (miss->victim_is_dirty) evict(L1D, miss->victim, true, miss->pc);
            if (miss->is_demand) train_below(source, request);
        }
    }

    template <Level level> NEVER_INLINE void access_now(u64 address, u64 pc, fsa_access_kind kind, EventKind purpose) {
        Cache &cache = caches[level];
        fsa_access request = {address, pc, kind, false, false};
        auto [set, way] = cache.tags.find(address);
        Source source = {level, 0, ROW_HIT, false, false};
        if (way) {
            source.prefetched = note_hit(level, set, way, request);
        } else {
            size_t event = reserve_event();
            note_miss(level, set, source);
            supply_inline(L2, request, source);
            way = install(level, set, request, source);
            report(event, purpose, level, address, source);
        }
        way->used[kind == FSA_STORE] = true;
        if (LIKELY(cache.hides_hits && cache.tags.is_lru())) remember<level>(address, way);
        if (purpose != DEMAND || (source.level == level && !source.prefetched && cache.hides_hits)) return;
        train_one(level, source, request);
        if (source.level != level && L2 < memory) train_below(source, request);
    }

    // `others` are the caller's arrays on the same clock.
    void renumber(std::initializer_list<Tags *> others) {
        if (clock.now >= Clock::RENUMBER_AT) {
            for (Tags *tags : {&caches[L1I].tags, &caches[L1D].tags, &itlb.tags}) tags->renumber();
            dtlb.renumber();
            for (Tags *tags : others) tags->renumber();
            clock = {};
        }
        if (lower_clock.now >= Clock::RENUMBER_AT) {
            for (u32 level = L2; level < memory; level++) caches[level].tags.renumber();
            stlb.tags.renumber();
            walk_cache.renumber();
            lower_clock = {};
        }
    }

private:
    static constexpr u32 TABLE_SHIFT = 9, ENTRY_SHIFT = 3;  // a page table has 512 entries of 8 bytes

    struct Cache {
        Tags tags;
        Prefetcher prefetcher;
        u32 inclusion;
        bool hides_hits;     // from its prefetcher, except the first on a prefetched line
        bool passes_down;    // its clean victims, to an exclusive cache
        bool reports_clean;  // evicting a clean line concerns another cache
    };

    // Functional warming gathers the first level's misses while the host fetches the sets that they will need.
    // It may do so as long as nothing below can change the first level.
    struct Deferred {
        u64 address, pc, victim;
        fsa_access_kind kind;
        bool victim_is_dirty, is_demand;
    };

    static constexpr u32 MOST_DEFERRED = 64;

    // Where a line came from.
    struct Source {
        u32 level;
        u16 cold;
        Row row;
        bool dirty, prefetched;
    };

    template <Level level> ALWAYS_INLINE void remember(u64 address, const Way *way) {
        // All of a long line's hints, or an old one that leads to the same way would keep another page's note.
        u64 first = address & -caches[level].tags.span, part = first;
        do {
            hints[level].remember(part, way);
            if (level == L1D) hints[L1D].note(part) = dtlb.last_note;
        } while (UNLIKELY((part += 1 << LINE_GRAIN) - first < caches[level].tags.span));
    }

    ALWAYS_INLINE bool note_hit(u32 level, Way *set, Way *way, fsa_access &request) {
        bool prefetched = way->prefetched;
        way->prefetched = false;
        if (LIKELY(caches[level].tags.is_lru())) caches[level].tags.touch(way);
        else caches[level].tags.touch(set, way, {request.address, request.pc, request.kind, true, prefetched});
        if (UNLIKELY(outcome) && prefetched) outcome->events.push_back(make_event(PREFETCH_USED, level, level, 0));
        return prefetched;
    }

    ALWAYS_INLINE void note_miss(u32 level, const Way *set, Source &source) const {
        if (UNLIKELY(outcome)) source.cold |= caches[level].tags.is_cold(set) << level;
    }

    // Finds a line at `level` or below, filling the caches on the way back.
    ALWAYS_INLINE void supply_inline(u32 level, fsa_access &request, Source &source) {
        source.level = level;
        if (level == memory) {
            source.row = open_row(request.address, false);
            return;
        }
        Cache &cache = caches[level];
        auto [set, way] = cache.tags.find(request.address);
        if (!way) return bring(level, set, request, source);
        source.prefetched = note_hit(level, set, way, request);
        if (cache.inclusion != INCLUSION_EXCLUSIVE) return;
        source.dirty = way->dirty();
        cache.tags.invalidate(way);
    }

    NEVER_INLINE void supply(u32 level, fsa_access &request, Source &source) { supply_inline(level, request, source); }

    NEVER_INLINE void bring(u32 level, Way *set, fsa_access &request, Source &source) {
        note_miss(level, set, source);
        supply_inline(below(level), request, source);
        if (caches[level].inclusion != INCLUSION_EXCLUSIVE) install(level, set, request, source);
    }

    ALWAYS_INLINE Way *install(u32 level, Way *set, const fsa_access &request, Source &source) {
        auto [way, old_key, was_dirty] = caches[level].tags.insert(set, request);
        way->dirty() = std::exchange(source.dirty, false);
        if (was_dirty || (caches[level].reports_clean && old_key - UNUSED >= 2))
            evict(level, old_key, was_dirty, request.pc);
        if (UNLIKELY(outcome) && old_key == UNUSED && below(level) == memory)
            suppose_write_back(level, set, request.address, source.row);
        return way;
    }

    // A cold cache evicts nothing, which spares memory. Without this, even the optimistic CPI could be too low.
    NEVER_INLINE void suppose_write_back(u32 level, const Way *set, u64 address, Row row) {
        const Tags &tags = caches[level].tags;
        if (level == L1I || past_bytes <= tags.unused_ways(set) * tags.way_bytes()) return;
        Event event = make_event(COLD_WRITEBACK, level, memory, address ^ tags.way_bytes());
        event.row = open_page ? row : ROW_CLOSED;
        outcome->events.push_back(event);
        outcome->any_cold = true;
    }

    NEVER_INLINE void evict(u32 level, u64 address, bool dirty, u64 pc) {
        if (caches[level].inclusion == INCLUSION_INCLUSIVE)
            for (u32 upper = 0; upper < level; upper++)
                if (Way *copy = caches[upper].tags.find(address).found) {
                    dirty |= copy->dirty();
                    caches[upper].tags.invalidate(copy);
                }
        if (!dirty && !caches[level].passes_down) return;
        u32 lower = below(level);
        Row row = ROW_HIT;
        if (lower == memory) {
            row = open_row(address, true);
        } else if (auto [set, way] = caches[lower].tags.find(address); way) {
            way->used[dirty] = true;
        } else {
            Source source = {level, 0, ROW_HIT, dirty, false};
            install(lower, set, {address, pc, FSA_WRITEBACK, false, false}, source);
        }
        if (UNLIKELY(outcome) && dirty)
            outcome->events.emplace_back(make_event(WRITEBACK, level, lower, address)).row = row;
    }

    // A bank that warming has not reached counts as a conflict, as it nearly always would be.
    // Controllers gather writes and drain them in batches, so writes and reads do not close each other's rows.
    ALWAYS_INLINE Row open_row(u64 address, bool writes) {
        if (!open_page) return ROW_CLOSED;
        DramMap::Place place = dram.place(address >> line_shift);
        return std::exchange(open_rows[2 * place.bank + writes], place.row) == place.row ? ROW_HIT : ROW_CONFLICT;
    }

    // Shows a finished request to the prefetcher of a cache that it reached.
    ALWAYS_INLINE void train_one(u32 level, const Source &source, fsa_access &request) {
        if (!caches[level].prefetcher.exists()) return;
        request.hit = level == source.level;
        request.prefetched = request.hit & source.prefetched;
        u64 addresses[FSA_MAX_PREFETCHES];
        u32 count = caches[level].prefetcher.observe(request, addresses);
        for (u32 index = 0; index < count; index++) prefetch(level, addresses[index], request.pc);
    }

    ALWAYS_INLINE void train_below(const Source &source, fsa_access &request) {
        train_one(L2, source, request);
        if (source.level > L2 && L2 + 1 < memory) train(L2 + 1, source, request);
    }

    NEVER_INLINE void train(u32 level, const Source &source, fsa_access &request) {
        for (; level <= source.level && level < memory; level++) train_one(level, source, request);
    }

    NEVER_INLINE void prefetch(u32 level, u64 address, u64 pc) {
        if (UNLIKELY(address >> ADDRESS_BITS)) return;
        auto [set, present] = caches[level].tags.find(address);
        if (present) return;
        fsa_access request = {address, pc, FSA_PREFETCH, false, false};
        Source source = {};
        size_t event = reserve_event();
        note_miss(level, set, source);
        supply_inline(below(level), request, source);
        install(level, set, request, source)->prefetched = true;
        if (level < L2) hints[level].forget(address & -caches[level].tags.span, caches[level].tags.span);
        report(event, PREFETCH, level, address, source);
        if (below(level) < memory) train(below(level), source, request);
    }

    template <Level level> ALWAYS_INLINE void translate(u64 address, u64 pc) {
        Tags::Use first = {};
        if (level == L1D) first = dtlb.use(address, clock.now, hints[L1D]);
        else if (!itlb.quick_hit(address, clock.now)) first = use_itlb(address);
        if (first.missed && (outcome || !stlb.quick_hit(address, lower_clock.now)))
            translate_below(level, address, pc, first.cold);
    }

    NEVER_INLINE Tags::Use use_itlb(u64 address) { return itlb.use(address); }

    NEVER_INLINE void translate_below(u32 level, u64 address, u64 pc, bool first_is_cold) {
        Tags::Use second = stlb.tags.exists() ? stlb.use(address) : Tags::Use{nullptr, true, false};
        u64 page = address >> page_shift;
        if (UNLIKELY(outcome)) {
            outcome->events.push_back(make_event(TLB_MISS, level, second.missed ? PAGE_WALK : SECOND_TLB, 0));
            mark_cold(outcome->events.back(), first_is_cold << FIRST_TLB | second.cold << SECOND_TLB, page, page_shift);
        }
        if (!second.missed || !walk_reads) return;
        catch_up();
        // The two upper levels of the table are so few that they are taken to hit in the walk cache.
        if (!walk_cache.exists() || walk_cache.use(address).missed) read_entry(2, page >> TABLE_SHIFT, pc);
        read_entry(1, page, pc);
    }

    // Each level of the page table is one flat array, far above the guest's addresses. Walks bypass the L1.
    NEVER_INLINE void read_entry(u32 depth, u64 entry, u64 pc) {
        fsa_access request = {u64(depth) << ADDRESS_BITS | entry << ENTRY_SHIFT, pc, FSA_PAGE_WALK, false, false};
        Source source = {};
        size_t event = reserve_event();
        supply(L2, request, source);
        // An exclusive L2 is filled only from above, and nothing above holds this line.
        if (caches[L1D].passes_down) evict(L1D, request.address, source.dirty, pc);
        if (!outcome) return;
        (outcome->events[event] = make_event(WALK_READ, L2, source.level, request.address)).row = source.row;
        u32 shared = line_shift - ENTRY_SHIFT;
        mark_cold(outcome->events[event], source.cold, entry >> shared,
                  page_shift + (depth - 1) * TABLE_SHIFT + shared);
    }

    Event make_event(EventKind kind, u32 from, u32 served, u64 address) const {
        return {address >> line_shift, piece, 0, kind, ROW_HIT, u8(from), u8(served)};
    }

    // A request is timed before the write-backs that it causes, so its place is kept for it.
    ALWAYS_INLINE size_t reserve_event() {
        if (LIKELY(!outcome)) return 0;
        outcome->events.emplace_back();
        return outcome->events.size() - 1;
    }

    ALWAYS_INLINE void report(size_t index, EventKind kind, u32 from, u64 address, const Source &source) {
        if (LIKELY(!outcome)) return;
        (outcome->events[index] = make_event(kind, from, source.level, address)).row = source.row;
        mark_cold(outcome->events[index], source.cold, address >> line_shift, line_shift);
    }

    void mark_cold(Event &event, u32 cold, u64 key, u32 shift) {
        if (!cold || !past.may_have_touched(key << shift, u64(1) << shift)) return;
        event.cold = cold;
        outcome->any_cold = true;
    }

    const u32 memory;  // its level
    const bool walk_reads, open_page;
    const Past &past;
    const u64 past_bytes;
    const DramMap dram;
    u64 *open_rows;
    Clock lower_clock;
    bool may_defer = memory > L2;
    u32 deferred_count = 0;
    Deferred deferred[MOST_DEFERRED];
    Tags walk_cache;
    Cache caches[MAX_CACHES] = {};
    LineHints hints[2];
    HintedTags<12> stlb;

public:
    HintedTags<12> itlb;
    DataTlb dtlb;
};
