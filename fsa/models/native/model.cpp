// One job from start to finish: skipping, functional warming, detailed warming and measured units.
#include "counts.hpp"
#include "fsa_trace.h"
#include "timing.hpp"
#include "warming.hpp"

namespace {

// A unit's cycles by block. Long units keep only every so many cycles, which bounds the size of the result.
class Profile {
public:
    std::vector<u64> entries;  // address, cycles, ...

    void open(u64 length) {
        for (Lowered *block : blocks) block->profile_cycles = 0;
        blocks.clear();
        period = length < EXACT_UP_TO ? 1 : least(length / 4096, 1020) | 1;
        pending = 0;
    }

    ALWAYS_INLINE void add(Lowered &block, Cycle cycles) {
        last = &block;
        if ((pending += cycles) >= period) credit(period == 1 ? pending : pending - pending % period);
    }

    u64 close() {
        if (pending) credit(pending);
        for (Lowered *block : blocks) entries.insert(entries.end(), {block->block.address, block->profile_cycles});
        return blocks.size();
    }

private:
    static constexpr u64 EXACT_UP_TO = 100'000;

    ALWAYS_INLINE void credit(Cycle cycles) {
        if (!last->profile_cycles) blocks.push_back(last);
        last->profile_cycles += cycles;
        pending -= cycles;
    }

    std::vector<Lowered *> blocks;
    Lowered *last = nullptr;
    Cycle period = 1, pending = 0;
};

struct Unit {
    u64 position, length;
    u64 end() const { return position + length; }
};

class Model {
public:
    explicit Model(const model_config &config_) : config(config_), lowering(config, code) {}

    void set_code(const Code &tables) { code = tables; }

    void begin(u64 position_, u64 start_, u64 detailed_warming_, const u64 *pairs, size_t count, const u64 *touched,
               size_t touched_count) {
        position = position_;
        start = start_;
        detailed_warming = detailed_warming_;
        guard.arm(has_plugins());
        error.clear();
        guarded([&] {
            units.assign(reinterpret_cast<const Unit *>(pairs), reinterpret_cast<const Unit *>(pairs) + count);
            past.edges.assign(touched, touched + (start ? 2 * touched_count : 0));
            unit = units.data();
            rows.clear();
            series.clear();
            profile = {};
            uncounted.clear();
            plugins.clear();
            arena.clear();
            state = make_warm_state(arena, code_memory(), config, plugins, past);
            lowered_blocks = arena.make<ById<Lowered>>(arena);
            timing = make_timing(arena, config);
            mode = SKIPPING;
            boundary = start;
        });
    }

    u64 consume(const u64 *words, size_t count) {
        u64 before = position;
        if (mode != DONE) guarded([&] { simulate({words, words + count, position}); });
        else position = skip({words, words + count, position}, NEVER).position;
        // After a failure the count must still be right, for the caller to reach the job's end.
        if (UNLIKELY(!error.empty())) position = skip({words, words + count, before}, NEVER).position;
        return position - before;
    }

    void finish() { guard.arm(false); }

    model_bytes result(int part) const {
        if (part == RESULT_UNITS) return {rows.data(), rows.size() * 8};
        if (part == RESULT_PROFILE) return {profile.entries.data(), profile.entries.size() * 8};
        if (part == RESULT_SERIES) return {series.data(), series.size() * 4};
        return {error.data(), error.size()};
    }

private:
    enum Mode { SKIPPING, WARMING, DETAILED_WARMING, MEASURING, DONE };

    bool has_plugins() const {
        auto uses = [](const cache_config &cache) { return cache.replacement_library || cache.prefetcher_library; };
        return config.branch.predictor_library || std::any_of(config.caches, config.caches + config.cache_count, uses);
    }

    // A plug-in's errors could not be thrown through compiled code, and a host may forbid such memory.
    u8 *code_memory() {
        if (has_plugins() || !__builtin_cpu_supports("bmi")) return nullptr;
        try {
            code_arena.clear();
            return code_arena.uninitialised<u8>(Compiler::HOT_BYTES + Compiler::COLD_BYTES);
        } catch (const std::bad_alloc &) {
            return nullptr;
        }
    }

    // A failure ends the job. Its error is the plug-in's library, if any, a newline, and what happened.
    template <class Work> NEVER_INLINE void guarded(Work work) {
        if (int signal = sigsetjmp(CrashGuard::landing, 0)) {
            error = std::string(running_plugin) + "\ncrashed: " + strsignal(signal);
            running_plugin = nullptr;
        } else {
            try {
                return work();
            } catch (const PluginError &failure) {
                error = std::string(failure.library) + "\n" + failure.what;
            } catch (const std::bad_alloc &) {
                error = "\nran out of memory";
            }
        }
        mode = DONE;
    }

    // Passes whole blocks that end at or before `limit`.
    Cursor skip(Cursor cursor, u64 limit) const {
        while (cursor.record < cursor.end) {
            const Block &block = code.blocks[*cursor.record];
            if (cursor.position + block.instructions > limit) break;
            cursor.position += block.instructions;
            cursor.record += block.words;
        }
        return cursor;
    }

    NEVER_INLINE void simulate(Cursor cursor) {
        state->renumber();
        while (cursor.record < cursor.end) {
            if (mode == SKIPPING || mode == DONE) cursor = skip(cursor, boundary);
            else if (mode == WARMING) warm(cursor);
            else if (config.core.kind == CORE_OOO)
                run_whole_blocks(static_cast<TimingWith<OooCore> &>(*timing), cursor);
            if (cursor.record == cursor.end) break;
            position = cursor.position;
            const Block &block = code.blocks[*cursor.record];
            if (LIKELY(mode != SKIPPING)) {
                run(lowered(*cursor.record), cursor.record);
            } else {
                // As if the trace had begun exactly at the start.
                Lowered *tail = lowering.run(arena, code.tail(block, excess(start, position)), *cursor.record);
                boundary = position = later(start, position);
                mode = WARMING;
                run(*tail, cursor.record);
            }
            cursor.position += block.instructions;
            cursor.record += block.words;
        }
        position = cursor.position;
    }

    // Whole blocks that end at or before the boundary.
    void warm(Cursor &cursor) {
        Cursor part = cursor;
        if (boundary - cursor.position < u64(cursor.end - cursor.record) * FSA_MOST_INSTRUCTIONS_PER_WORD)
            part.end = skip(cursor, boundary).record;
        if (part.record < part.end) state->warm(code, part);
        cursor = {part.record, cursor.end, part.position};
    }

    ALWAYS_INLINE Lowered &lowered(u64 id) {
        return lowered_blocks->get(id, [&] { return lowering.run(arena, code.blocks[id], id); });
    }

    // What `run` does, for the blocks that end before the boundary.
    NEVER_INLINE void run_whole_blocks(TimingWith<OooCore> &ooo, Cursor &cursor) {
        while (cursor.record < cursor.end) {
            Lowered &block = lowered(*cursor.record);
            if (UNLIKELY(block.block.instructions >= boundary - cursor.position)) return;
            state->step(code, block.block, cursor.record, outcome);
            cursor.position += block.block.instructions;
            cursor.record += block.block.words;
            if (LIKELY(cursor.record < cursor.end)) __builtin_prefetch(lowered_blocks->guess(*cursor.record));
            Stretch stretch = {code, block, outcome, 0, block.block.instructions};
            Cycle before = ooo.core->now;
            ooo.run_quickly(stretch);
            if (mode != MEASURING) continue;
            if (UNLIKELY(!block.runs++)) uncounted.push_back(&block);
            count(block, stretch, before);
        }
    }

    ALWAYS_INLINE void count(Lowered &block, const Stretch &stretch, Cycle before) {
        counts.add_outcome(config, stretch);
        if (config.profile) profile.add(block, timing->core->now - before);
    }

    // One block, in stretches that end at boundaries.
    ALWAYS_INLINE void run(Lowered &block, const u64 *record) {
        state->step(code, block.block, record, outcome);
        u32 first = 0, length = block.block.instructions;
        do {
            u32 end = first + least(length - first, boundary - position);
            if (mode >= DETAILED_WARMING && end > first) {
                Stretch stretch = {code, block, outcome, first, end};
                Cycle before = timing->core->now;
                timing->run(stretch);
                if (mode == MEASURING) {
                    counts.add_static(config, block, first, end, 1);
                    count(block, stretch, before);
                }
            }
            position += end - first;
            first = end;
            if (UNLIKELY(position == boundary)) cross_boundary();
        } while (first < length && mode != DONE);
    }

    NEVER_INLINE void cross_boundary() {
        if (mode == MEASURING) {
            if (config.series && (position - unit->position) % config.series == 0) {
                series.push_back(least(timing->core->now - series_cycle, UINT32_MAX));
                series_cycle = timing->core->now;
            }
            if (position == unit->end()) close_unit();
        }
        if (unit == units.data() + units.size()) {
            mode = DONE;
            boundary = NEVER;
        } else if (position + detailed_warming < unit->position) {
            mode = WARMING;
            boundary = unit->position - detailed_warming;
        } else {
            if (mode == WARMING) timing->restart();
            if (position == unit->position) open_unit();
            mode = position < unit->position ? DETAILED_WARMING : MEASURING;
            boundary = mode == MEASURING ? least(unit->end(), config.series ? position + config.series : NEVER)
                                         : unit->position;
        }
    }

    void open_unit() {
        counts = {};
        counts.position = position;
        counts.instructions = unit->length;
        counts.cycles = series_cycle = timing->core->now;
        counts.cycles_pessimistic = timing->pessimistic_now();
        std::fill_n(timing->core->lost, CAUSE_COUNT, 0);
        profile.open(unit->length);
    }

    void close_unit() {
        for (Lowered *block : uncounted)
            counts.add_static(config, *block, 0, block->block.instructions, std::exchange(block->runs, 0));
        uncounted.clear();
        counts.cycles = timing->core->now - counts.cycles;
        counts.cycles_pessimistic = least(timing->pessimistic_now() - counts.cycles_pessimistic, counts.cycles);
        counts.set_stack(config, timing->core->lost);
        counts.profile_entries = profile.close();
        rows.resize(rows.size() + Counts::words(config));
        memcpy(&rows[rows.size() - Counts::words(config)], &counts, 8 * Counts::words(config));
        unit++;
    }

    const model_config &config;
    Code code = {};
    Lowering lowering;

    u64 start = 0, detailed_warming = 0;
    std::vector<Unit> units;
    Past past;
    Arena arena, code_arena{PROT_READ | PROT_WRITE | PROT_EXEC};
    Plugins plugins;
    CrashGuard guard;
    WarmState *state = nullptr;
    ById<Lowered> *lowered_blocks = nullptr;
    Timing *timing = nullptr;

    Mode mode = DONE;
    u64 position = 0, boundary = NEVER;  // where the mode next changes
    const Unit *unit = nullptr;
    Outcome outcome = {};
    Counts counts = {};
    std::vector<Lowered *> uncounted;
    Cycle series_cycle = 0;

    std::vector<u64> rows;
    Profile profile;
    std::vector<u32> series;
    std::string error;
};

Model &of(void *model) { return *static_cast<Model *>(model); }

}  // namespace

void *model_create(const model_config *config) { return new Model(*config); }
void model_destroy(void *model) { delete &of(model); }

void model_blocks(void *model, const void *blocks, const void *instructions, const void *accesses, const void *forms) {
    of(model).set_code({static_cast<const Block *>(blocks), static_cast<const Instruction *>(instructions),
                        static_cast<const Access *>(accesses), static_cast<const Form *>(forms)});
}

void model_begin(void *model, uint64_t position, uint64_t start, uint64_t detailed_warming, const uint64_t *units,
                 size_t unit_count, const uint64_t *touched, size_t touched_count) {
    of(model).begin(position, start, detailed_warming, units, unit_count, touched, touched_count);
}

uint64_t model_consume(void *model, const uint64_t *words, size_t count) { return of(model).consume(words, count); }
void model_finish(void *model) { of(model).finish(); }
model_bytes model_result(void *model, int part) { return of(model).result(part); }
