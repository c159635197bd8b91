// Functional warming: an interpreter of routes, which hands the hot ones to the compiler.
#pragma once

#include "compiler.hpp"
#include "warm_state.hpp"

template <class Predictor> class Warming final : public WarmStateWith<Predictor> {
    using State = WarmStateWith<Predictor>;
    using State::access_line, State::access_slowly, State::fetch, State::fetch_wrong_path, State::last_target,
        State::recover, State::use_btb;
    using State::btb, State::btb_targets, State::hierarchy, State::indirect, State::line_size, State::pending,
        State::predictor, State::returns, State::uop_cache, State::wrong_path_lines;
    using typename State::Branch;

public:
    Warming(Arena &arena_, u8 *code_memory_, const model_config &config, Plugins &plugins, const Past &past)
        : State(arena_, config, plugins, past), arena(arena_), code_memory(code_memory_),
          fetches_slowly(config.uop_cache.entries || config.caches[L1I].prefetcher != PREFETCHER_NONE), routes(arena) {
        nowhere.id = ~0;
    }

    // It does just what `step` does. Hits take a shorter way, and the clock stays in `now` until one fails.
    void warm(const Code &code_, Cursor &cursor) override {
        hierarchy.outcome = nullptr;
        code = code_;
        const u64 *record = cursor.record, *end = cursor.end;
        // Not where a plug-in could crash, which would leave the trace spoilt.
        Borrowed end_mark(const_cast<u64 &>(*end), code_memory ? NEVER : *end);
        Route *route = &route_of(*record);
        u64 position = cursor.position + route->instructions;
        this->template arrive<false>(pending, route->address, route->end());
        u32 now = hierarchy.clock.now;
        for (;;) {
            for (const Route *exit : route->exits) __builtin_prefetch(exit), __builtin_prefetch(exit + 1);
            for (const Probe *probe = route->probes(), *last = probe + route->probe_count; probe != last; probe++)
                if (!hits(record[probe->slot] + probe->offset, *probe, now))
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
                if (!fetches_quickly<false>(*next, now)) slowly(now, [&] { fetch_slowly(*next, true); });
            } else if (next = route->exits[true]; next->id == id) {
                take_quickly(*route, next->address, now);
                if (!fetches_quickly<true>(*next, now)) slowly(now, [&] { fetch_slowly(*next, false); });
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

private:
    struct Borrowed {
        u64 &word, value;
        Borrowed(u64 &word_, u64 meanwhile) : word(word_), value(std::exchange(word, meanwhile)) {}
        ~Borrowed() { word = value; }
    };

    static Branch branch_of(const Route &route) { return {route.branch_pc, route.end(), route.branch}; }

    ALWAYS_INLINE Route &route_of(u32 id) {
        return routes.get(id, [&]() __attribute__((noinline)) {
            Route *route = Route::make(arena, code, id, line_size, &nowhere);
            if (fetches_slowly) route->new_line = NEVER;
            return route;
        });
    }

    ALWAYS_INLINE bool hits(u64 address, const Probe &probe, u32 &now) {
        return hierarchy.template quick_hit<L1D>(address, probe.limit, probe.writes, now);
    }

    template <bool jumped> ALWAYS_INLINE bool fetches_quickly(const Route &route, u32 &now) {
        return hierarchy.template quick_fetch<jumped>(route, now);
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

    // A direct branch's stamp also vouches for the target that the BTB holds.
    ALWAYS_INLINE void attach_target(u64 pc, u64 target, Stamp &stamp) {
        if (last_target(pc) == target) btb.attach(btb_key(pc), stamp);
    }

    Surroundings surroundings() {
        using Self = Warming;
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
        functions[world.FETCH_LAST_TARGET] = address_of([](Self &self, u64 pc, u64 usual, Stamp &line, Stamp &entry) {
            self.fetch_wrong_path(self.last_target(pc));
            self.hierarchy.attach_code_line(usual, line);
            self.attach_target(pc, usual, entry);
        });

        auto is_near = [&](const void *table) { return x86::fits_32(2 * (int64_t(table) - int64_t(this))); };
        if (is_near(returns.view().addresses)) world.returns = returns.view();
        if (!indirect.exists() && is_near(btb_targets)) world.btb_targets = btb_targets;
        if constexpr (std::is_same_v<Predictor, Tournament>) {
            TournamentView view = predictor.view();
            if (world.btb_targets && is_near(view.histories) && is_near(view.local) && is_near(view.global) &&
                is_near(view.choices))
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
        this->template resolve<false>(branch_of(route), next.address);
        if (!jumped || !fetches_quickly<true>(next, hierarchy.clock.now)) fetch_slowly(next, !jumped);
    }

    NEVER_INLINE void fetch_slowly(Route &route, bool continues) {
        fetch(route.address, route.end(), continues);
        if (route.new_line != NEVER) hierarchy.refresh_hints(route);
    }

    NEVER_INLINE void probe_slowly(const Route &route, const Probe &probe, const u64 *record) {
        access_slowly(code.accesses[code.blocks[route.id].first_access + probe.index], record, route.end());
    }

    // An operand that is no larger than a line.
    ALWAYS_INLINE void access_plain(u64 address, u64 pc, u32 reach, bool writes) {
        if (UNLIKELY(address >> ADDRESS_BITS)) return;
        if (UNLIKELY((address ^ (address + reach)) >= line_size)) return straddle(address, pc, reach, writes);
        access_line(address, pc, writes);
    }

    NEVER_INLINE void straddle(u64 address, u64 pc, u32 reach, bool writes) {
        for (u64 part : {address, (address + reach) & -u64(line_size)})
            if (!hierarchy.template quick_hit<L1D>(part, line_size, writes, hierarchy.clock.now))
                access_line(part, pc, writes);
    }

    ALWAYS_INLINE void recover(Route &route, bool taken) {
        route.mistakes[taken]++;
        recover(branch_of(route), taken);
    }

    // Compiling a step costs as much as a few dozen of them save.
    static constexpr u32 HOT = 48, WARM = 6, MOST_STEPS = 4;

    Arena &arena;
    u8 *const code_memory;
    Compiler *compiler = nullptr;
    const bool fetches_slowly;  // a route's hints know of neither a µop cache nor prefetched lines
    Code code = {};
    Route nowhere = {};
    ById<Route> routes;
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
    case PREDICTOR_TWO_LEVEL: return arena.make<Warming<TwoLevel>>(arena, code_memory, config, plugins, past);
    case PREDICTOR_TOURNAMENT: return arena.make<Warming<Tournament>>(arena, code_memory, config, plugins, past);
    case PREDICTOR_TAGE: return arena.make<Warming<Tage>>(arena, code_memory, config, plugins, past);
    case PREDICTOR_PLUGIN: return arena.make<Warming<PluginPredictor>>(arena, code_memory, config, plugins, past);
    default: return arena.make<Warming<Gshare>>(arena, code_memory, config, plugins, past);
    }
}
