// All of a core's long-lived state, and the one routine that moves it over a block.
#pragma once

#include "compiler.hpp"
#include "hierarchy.hpp"

// A place in the trace.
struct Cursor {
    const u64 *record, *end;
    u64 position;
};

class WarmState {
public:
    // Functional warming, up to the cursor's end. It borrows the word there.
    virtual void warm(const Code &code, Cursor &cursor) = 0;
    // The same for one block, telling what happened.
    virtual void step(const Code &code, const Block &block, const u64 *record, Outcome &outcome) = 0;
    virtual void renumber() = 0;
};

template <class Predictor> class WarmStateWith final : public WarmState {
public:
    WarmStateWith(Arena &arena_, u8 *code_memory_, const model_config &config, Plugins &plugins, const Past &past_)
        : arena(arena_), code_memory(code_memory_), past(past_), line_size(config.memory.line_size),
          wrong_path_lines(config.frontend.wrong_path_lines),
          fetches_slowly(config.uop_cache.entries || config.caches[L1I].prefetcher != PREFETCHER_NONE),
          predictor(arena, config.branch, plugins), returns(arena, config.branch.return_stack),
          indirect(arena, config.branch.indirect_entries), btb_targets(arena.array<u64>(config.branch.btb_entries)),
          routes(arena), hierarchy(arena, config, plugins, past_),
          btb(arena, hierarchy.clock, {config.branch.btb_entries, config.branch.btb_ways, 0}),
          uop_cache(arena, hierarchy.clock,
                    {config.uop_cache.entries, config.uop_cache.ways, log2_floor(config.uop_cache.window)}) {
        nowhere.id = ~0;
    }

    // It does just what `step` does. Hits take a shorter way, and the clock stays in `now` until one fails.
    void warm(const Code &code_, Cursor &cursor) override {
        hierarchy.outcome = nullptr;
        code = code_;
        const u64 *record = cursor.record, *end = cursor.end;
        Borrowed last_word(const_cast<u64 &>(*end), NEVER);
        Route *route = &route_of(*record);
        u64 position = cursor.position + route->instructions;
        arrive<false>(pending, route->address, route->end());
        u32 now = hierarchy.clock.now;
        for (;;) {
            for (const Route *exit : route->exits) __builtin_prefetch(exit), __builtin_prefetch(exit + 1);
            for (const Probe *probe = route->probes(), *last = probe + route->probe_count; probe != last; probe++)
                if (!hierarchy.quick_hit<L1D>(record[probe->slot] + probe->offset, probe->limit, probe->writes, now))
                    slowly(now, [&] { probe_slowly(*route, *probe, record); });
            if (UNLIKELY((record += route->words) >= end)) break;
            if (route->code) {
                slowly(now, [&] { route = compiler->run(*route, record, position); });
                if (UNLIKELY(record >= end)) break;
            }
            u32 id = *record;
            if (UNLIKELY(++route->heat == HOT)) compile(route, record, end);
            Route *next = route->exits[false];
            if (next->id == id) {
                if (UNLIKELY(predictor.resolve(route->branch_pc, false).wrong))
                    slowly(now, [&] { recover(*route, false); });
                if (!hierarchy.quick_fetch<false>(*next, now)) slowly(now, [&] { fetch_slowly(*next, true); });
            } else if (next = route->exits[true]; next->id == id) {
                take_quickly(*route, next->address, now);
                if (!hierarchy.quick_fetch<true>(*next, now)) slowly(now, [&] { fetch_slowly(*next, false); });
            } else {
                next = &route_of(id);
                slowly(now, [&] { follow_slowly(*route, *next); });
            }
            route = next;
            position += route->instructions;
        }
        hierarchy.clock.now = now;
        hierarchy.catch_up();
        pending = branch_of(*route);
        cursor = {record, end, position};
    }

    void step(const Code &tables, const Block &block, const u64 *record, Outcome &outcome) override {
        hierarchy.outcome = &outcome;
        outcome.events.clear();
        if (UNLIKELY(outcome.first_event.size() <= block.accesses)) outcome.first_event.resize(block.accesses + 1);
        outcome.record = record;
        outcome.arrival = {};
        outcome.decoded = outcome.decoded_cold = outcome.any_cold = false;
        arrive<true>(pending, block.address, block.end());
        pending = {block.end() - block.branch_length, block.end(), block.branch};
        u32 *first_event = outcome.first_event.data(), events = outcome.events.size();
        for (const Access *access = tables.accesses + block.first_access, *last = access + block.accesses;
             access != last; access++) {
            *first_event++ = events;
            u64 address = record[access->slot] + access->offset;
            if (hierarchy.quick_hit<L1D>(address, excess(line_size, access->reach), access->writes,
                                         hierarchy.clock.now))
                continue;
            access_slowly(*access, record, block.end());
            events = outcome.events.size();
        }
        *first_event = events;
    }

    void renumber() override { hierarchy.renumber({&btb.tags, &uop_cache.tags}); }

private:
    struct Borrowed {
        u64 &word, value;
        Borrowed(u64 &word_, u64 meanwhile) : word(word_), value(std::exchange(word, meanwhile)) {}
        ~Borrowed() { word = value; }
    };

    // A block's branch, whose outcome is known only at the next block.
    struct Branch {
        u64 pc = 0, next = 0;
        BranchKind kind = NO_BRANCH;
    };

    static Branch branch_of(const Route &route) { return {route.branch_pc, route.end(), route.branch}; }

    ALWAYS_INLINE Route &route_of(u32 id) {
        return routes.get(id, [&]() __attribute__((noinline)) {
            Route *route = Route::make(arena, code, id, line_size, &nowhere);
            if (fetches_slowly) route->new_line = NEVER;
            return route;
        });
    }

    template <class Work> ALWAYS_INLINE void slowly(u32 &now, Work work) {
        hierarchy.clock.now = now;
        work();
        now = hierarchy.clock.now;
    }

    // Goes on along the trace while it is warm and new, so that steps lie in the order in which they run.
    NEVER_INLINE void compile(Route *from, const u64 *record, const u64 *end) {
        from->heat = 0;
        if (!code_memory) return;
        if (!compiler) {
            for (Tags *tags : stamped_arrays()) tags->allow_stamps(arena);
            compiler = arena.make<Compiler>(arena, code_memory, surroundings());
        }
        for (bool is_new = true; is_new && record < end; record += from->words) {
            Route &to = route_of(*record);
            if (!Compiler::can_compile(to)) return;
            if (compiler->is_full()) {
                routes.for_each([](Route &route) { route.forget_code(); });
                for (Tags *tags : stamped_arrays()) tags->detach_all();
                compiler->restart();
            }
            is_new = !to.compiled_steps && &to != from && to.heat >= WARM;
            if (from->branch >= INDIRECT_JUMP && from->compiled_steps && to.address != from->end()) {
                if (!from->dispatches) compiler->add_dispatch(*from);
                if (!to.arrival) compiler->add_arrival(to, code);
                compiler->open_doorway(to);
            } else if (from->compiled_steps < MOST_STEPS) {
                compiler->add_step(*from, to, code);
            } else {
                return;
            }
            from->heat = 0;
            from = &to;
        }
    }

    std::array<Tags *, 4> stamped_arrays() {
        return {&hierarchy.tags(L1I), &hierarchy.itlb.tags, &btb.tags, &uop_cache.tags};
    }

    ALWAYS_INLINE void attach_target(u64 pc, u64 target, Stamp &stamp) {
        if (last_target(pc) == target) btb.attach(btb_key(pc), stamp);
    }

    Surroundings surroundings() {
        using Self = WarmStateWith;
        auto address_of = [](auto lambda) { return reinterpret_cast<const void *>(+lambda); };
        Surroundings world = {this,
                              &hierarchy.clock,
                              storage.all.stamps,
                              storage.all.doorways,
                              &hierarchy.line_hints(L1I),
                              &hierarchy.line_hints(L1D),
                              &hierarchy.dtlb,
                              line_size,
                              hierarchy.dtlb.page_size(),
                              uop_cache.tags.exists() ? uop_cache.tags.span : 0,
                              hierarchy.tags(L1D).parts_neighbours() && hierarchy.dtlb.parts_neighbours(),
                              wrong_path_lines,
                              {},
                              {},
                              nullptr,
                              {}};
        const void **functions = world.functions;
        functions[world.ACCESS_PLAIN] = address_of([](Self &self, u64 address, u64 pc, u32 reach, bool writes) {
            self.access_plain(address, pc, reach, writes);
        });
        functions[world.PROBE] = address_of(
            [](Self &self, Route &route, Probe &probe, u64 *record) { self.probe_slowly(route, probe, record); });
        functions[world.FETCH_LINE] = address_of([](Self &self, u64 address, Stamp &line, Stamp &page) {
            self.hierarchy.fetch_and_attach(address, line, page);
        });
        functions[world.USE_UOP_CACHE] = address_of([](Self &self, u64 window, Stamp &stamp) {
            self.use_uop_cache(window);
            self.uop_cache.attach(window, stamp);
        });
        functions[world.USE_BTB] = address_of([](Self &self, u64 pc, u64 target, Stamp &stamp) {
            self.use_btb(pc, target);
            self.attach_target(pc, target, stamp);
        });
        functions[world.RESOLVE] = address_of(
            [](Self &self, Route &route, u64 target) { self.template resolve<false>(branch_of(route), target); });
        functions[world.TAKE_INDIRECT] = address_of([](Self &self, u64 pc, u64 target, Stamp *stamp) {
            self.take_indirect(pc, target);
            self.btb.attach(btb_key(pc), *stamp);
            stamp[1].rank = self.btb.tags.index(self.btb.hints[btb_key(pc)]);
        });
        functions[world.FETCH_WRONG_PATH] = address_of([](Self &self, u64 address) { self.fetch_wrong_path(address); });
        functions[world.FETCH_FALL_THROUGH] = address_of([](Self &self, u64 address, Stamp &line) {
            self.fetch_wrong_path(address);
            self.hierarchy.attach_code_line(address, line);
        });
        functions[world.FETCH_LAST_TARGET] = address_of([](Self &self, u64 pc, u64 expected, Stamp &line, Stamp &target) {
            self.fetch_wrong_path(self.last_target(pc));
            self.hierarchy.attach_code_line(expected, line);
            self.attach_target(pc, expected, target);
        });

        auto is_near = [&](const void *table) { return x86::fits_32(2 * (int64_t(table) - int64_t(this))); };
        if (is_near(returns.view().addresses)) world.returns = returns.view();
        if (!indirect.exists() && is_near(btb_targets)) world.btb_targets = btb_targets;
        if constexpr (std::is_same_v<Predictor, Tournament>) {
            TournamentView view = predictor.view();
            if (world.btb_targets && is_near(view.histories) && is_near(view.local) && is_near(view.global) && is_near(view.choices))
                world.tournament = view;
        }
        return world;
    }

    ALWAYS_INLINE void take_quickly(Route &route, u64 target, u32 &now) {
        if (route.branch == RETURN) {
            if (u64 predicted = returns.pop(); UNLIKELY(predicted != target))
                slowly(now, [&] { fetch_wrong_path(predicted); });
            return;
        }
        if (indirect.exists()) indirect.note_taken(target);
        if (Way *way = btb.hints.at(route.btb_hint); LIKELY(way->key == btb_key(route.branch_pc))) {
            way->rank = ++now;
        } else {
            slowly(now, [&] { use_btb(route.branch_pc, target); });
            route.btb_hint = btb.hints.hint(btb_key(route.branch_pc));
        }
        if (route.branch == CONDITIONAL) {
            if (UNLIKELY(predictor.resolve(route.branch_pc, true).wrong))
                slowly(now, [&] { recover(route, true); });
        } else if (route.branch == CALL) {
            returns.push(route.end());
        }
    }

    NEVER_INLINE void follow_slowly(Route &route, Route &next) {
        bool jumped = next.address != route.end();
        if (route.branch == CONDITIONAL ||
            (jumped && (route.branch == JUMP || route.branch == CALL || route.branch == RETURN)))
            route.exits[jumped] = &next;
        if (next.arrival) compiler->open_doorway(next);
        resolve<false>(branch_of(route), next.address);
        if (!jumped || !hierarchy.quick_fetch<true>(next, hierarchy.clock.now)) fetch_slowly(next, !jumped);
    }

    NEVER_INLINE void fetch_slowly(Route &route, bool continues) {
        fetch(route.address, route.end(), continues);
        if (route.new_line != NEVER) hierarchy.refresh_hints(route);
    }

    NEVER_INLINE void probe_slowly(const Route &route, const Probe &probe, const u64 *record) {
        access_slowly(code.accesses[code.blocks[route.id].first_access + probe.index], record, route.end());
    }

    ALWAYS_INLINE void access_slowly(const Access &access, const u64 *record, u64 block_end) {
        hierarchy.piece = 0;
        u64 address = record[access.slot] + access.offset, pc = block_end - access.pc_offset;
        if (UNLIKELY((address ^ (address + access.reach)) >= line_size)) return access_lines(access, record, pc);
        if (LIKELY(!(address >> ADDRESS_BITS))) access_line(address, pc, access.writes);
    }

    // An operand that is no larger than a line.
    ALWAYS_INLINE void access_plain(u64 address, u64 pc, u32 reach, bool writes) {
        if (UNLIKELY(address >> ADDRESS_BITS)) return;
        if (UNLIKELY((address ^ (address + reach)) >= line_size)) {
            access_line(address, pc, writes);
            address = (address + reach) & -u64(line_size);
        }
        access_line(address, pc, writes);
    }

    NEVER_INLINE void access_lines(const Access &access, const u64 *record, u64 pc) {
        for_each_line(access, record, hierarchy.line_shift, [&](u64 address) {
            if (!hierarchy.quick_hit<L1D>(address, line_size, access.writes, hierarchy.clock.now))
                access_line(address, pc, access.writes);
            hierarchy.piece++;
        });
    }

    NEVER_INLINE void access_line(u64 address, u64 pc, bool writes) {
        hierarchy.access<L1D>(address, pc, writes ? FSA_STORE : FSA_LOAD);
    }
    NEVER_INLINE void fetch_line(u64 address, EventKind purpose) {
        hierarchy.access<L1I>(address, address, FSA_FETCH, purpose);
    }

    template <bool tell> ALWAYS_INLINE void arrive(const Branch &branch, u64 address, u64 end) {
        resolve<tell>(branch, address);
        fetch(address, end, address == branch.next);
    }

    // A block that `continues` the one before it already has that one's last line.
    ALWAYS_INLINE void fetch(u64 first, u64 end, bool continues) {
        u64 in_line = line_size - 1;
        for (u64 address = continues ? (first + in_line) & ~in_line : first; address < end;
             address = (address | in_line) + 1)
            if (!hierarchy.quick_hit<L1I>(address, line_size, false, hierarchy.clock.now)) fetch_line(address, DEMAND);
        if (uop_cache.tags.exists())
            for (u64 window = first & -uop_cache.tags.span; window < end; window += uop_cache.tags.span)
                if (!uop_cache.quick_hit(window, hierarchy.clock.now)) use_uop_cache(window);
    }

    NEVER_INLINE void use_uop_cache(u64 window) {
        Tags::Use use = uop_cache.use(window);
        Outcome *outcome = hierarchy.outcome;
        if (!use.missed || !outcome) return;
        bool cold = use.cold && past.may_have_touched(window, uop_cache.tags.span);
        outcome->decoded_cold = cold && (!outcome->decoded || outcome->decoded_cold);
        outcome->decoded = true;
        outcome->any_cold |= cold;
    }

    template <bool tell> ALWAYS_INLINE void resolve(const Branch &branch, u64 target) {
        if (LIKELY(branch.kind == CONDITIONAL)) {
            bool taken = target != branch.next;
            Verdict verdict = predictor.resolve(branch.pc, taken);
            if (taken) take<tell>(branch.pc, target);
            if (UNLIKELY(verdict.wrong)) {
                if (tell) mispredicted(branch.pc, verdict.cold);
                recover(branch, taken);
            }
        } else if (branch.kind == RETURN) {
            u64 predicted = returns.pop();
            if (tell) hierarchy.outcome->arrival = {TAKEN, TAKEN};
            if (UNLIKELY(predicted != target)) {
                if (tell) mispredicted(target, !predicted);
                fetch_wrong_path(predicted);
            }
        } else if (branch.kind != NO_BRANCH) {
            if (branch.kind == CALL || branch.kind == INDIRECT_CALL) returns.push(branch.next);
            if (branch.kind >= INDIRECT_JUMP) return take_indirect(branch.pc, target);
            take<tell>(branch.pc, target);
        }
    }

    ALWAYS_INLINE void recover(Route &route, bool taken) {
        route.mistakes[taken]++;
        recover(branch_of(route), taken);
    }

    ALWAYS_INLINE void recover(const Branch &branch, bool taken) {
        fetch_wrong_path(taken ? branch.next : last_target(branch.pc));
    }

    template <bool tell> ALWAYS_INLINE void take(u64 pc, u64 target) {
        if (tell) hierarchy.outcome->arrival = {TAKEN, TAKEN};
        if (indirect.exists()) indirect.note_taken(target);
        if (!btb.quick_hit(btb_key(pc), hierarchy.clock.now)) use_btb(pc, target);
    }

    NEVER_INLINE void use_btb(u64 pc, u64 target) {
        Tags::Use use = btb.use(btb_key(pc));
        if (!use.missed) return;
        btb_targets[btb.tags.index(use.way)] = target;
        if (!hierarchy.outcome) return;
        bool cold = use.cold && past.may_have_touched(pc, 1);
        hierarchy.outcome->arrival = {BTB_MISS, cold ? TAKEN : BTB_MISS};
        hierarchy.outcome->any_cold |= cold;
    }

    NEVER_INLINE void take_indirect(u64 pc, u64 target) {
        u64 key = btb_key(pc);
        Tags::Use use =
            btb.quick_hit(key, hierarchy.clock.now) ? Tags::Use{btb.hints[key], false, false} : btb.use(key);
        u64 &remembered = btb_targets[btb.tags.index(use.way)], last = use.missed ? 0 : remembered;
        remembered = target;
        btb.tags.detach(use.way);  // a direct branch's stamp vouches for its target
        Verdict verdict = indirect.exists() ? indirect.resolve(pc, target, last) : Verdict{last != target, false};
        indirect.note_taken(target);
        if (hierarchy.outcome) hierarchy.outcome->arrival = {TAKEN, TAKEN};
        if (!verdict.wrong) return;
        if (hierarchy.outcome) mispredicted(pc, verdict.cold || use.cold);
        if (last != target) fetch_wrong_path(last);
    }

    void mispredicted(u64 pc, bool cold) {
        Outcome &outcome = *hierarchy.outcome;
        outcome.arrival.redirect = MISPREDICTED;
        if (cold && past.may_have_touched(pc, 1)) outcome.any_cold = true;
        else outcome.arrival.pessimistic = MISPREDICTED;
    }

    ALWAYS_INLINE u64 last_target(u64 pc) {
        Way *way = btb.hints[btb_key(pc)];
        if (way->key != btb_key(pc)) way = btb.tags.find(btb_key(pc)).found;
        return way ? btb_targets[btb.tags.index(way)] : 0;
    }

    // A fixed number of lines, since warming cannot know how long the branch took. They do not use the TLB.
    NEVER_INLINE void fetch_wrong_path(u64 address) {
        for (u32 line = 0; address && line < wrong_path_lines; line++, address += line_size)
            if (!hierarchy.quick_wrong_path(address)) fetch_line(address, WRONG_PATH);
    }

    // Compiling a step costs as much as a few dozen of them save.
    static constexpr u32 HOT = 48, WARM = 6, MOST_STEPS = 4;

    Arena &arena;
    u8 *const code_memory;
    Compiler *compiler = nullptr;
    const Past &past;
    const u32 line_size, wrong_path_lines;
    const bool fetches_slowly;  // a route's hints know of neither a µop cache nor prefetched lines
    Code code = {};
    Branch pending;
    Route nowhere = {};
    Predictor predictor;
    ReturnStack returns;
    IndirectPredictor indirect;
    u64 *btb_targets;
    ById<Route> routes;
    Hierarchy hierarchy;
    HintedTags<0> btb;
    HintedTags<5> uop_cache;
    // The compiler's, which must lie near. It sets them up, if it ever runs.
    union Storage {
        Storage() {}
        struct {
            Stamp stamps[Surroundings::STAMPS];
            Doorway doorways[Surroundings::DOORWAYS];
        } all;
    } storage;
};

// With no `code_memory`, nothing is compiled.
inline WarmState *make_warm_state(Arena &arena, u8 *code_memory, const model_config &config, Plugins &plugins,
                                  const Past &past) {
    switch (config.branch.predictor) {
    case PREDICTOR_TWO_LEVEL: return arena.make<WarmStateWith<TwoLevel>>(arena, code_memory, config, plugins, past);
    case PREDICTOR_TOURNAMENT: return arena.make<WarmStateWith<Tournament>>(arena, code_memory, config, plugins, past);
    case PREDICTOR_TAGE: return arena.make<WarmStateWith<Tage>>(arena, code_memory, config, plugins, past);
    case PREDICTOR_PLUGIN: return arena.make<WarmStateWith<PluginPredictor>>(arena, code_memory, config, plugins, past);
    default: return arena.make<WarmStateWith<Gshare>>(arena, code_memory, config, plugins, past);
    }
}
