// What all compiled warming code shares: its registers, its ways in and out, and its stamps.
#pragma once

#include "assembler.hpp"
#include "data_tlb.hpp"
#include "routes.hpp"
#include "targets.hpp"

// How compiled code finds a route from its id alone.
struct Doorway {
    u32 id = ~0u - 1, code = 0;
    u64 address = 0;
};

// What compiled code reads, writes and calls. All of it is within reach of `state`, which each function takes first.
struct Surroundings {
    const void *state;
    const Clock *clock;
    Stamp *stamps;  // STAMPS of them, for the compiler to hand out
    Doorway *doorways;  // DOORWAYS of them, by the low bits of the id
    LineHints *l1i, *l1d;
    DataTlb *dtlb;
    u64 line_size, page_size, window_size;  // the last is 0 without a µop cache
    bool parts_neighbours;                  // successive lines of data are in different sets, and so are pages
    u32 wrong_path_lines;
    // A branch whose view is empty goes to RESOLVE.
    TournamentView tournament;
    ReturnStackView returns;
    const u64 *btb_targets;

    enum Function {
        ACCESS_PLAIN,
        PROBE,
        FETCH_LINE,
        USE_UOP_CACHE,
        USE_BTB,
        RESOLVE,
        TAKE_INDIRECT,
        FETCH_WRONG_PATH,
        FETCH_FALL_THROUGH,
        FETCH_LAST_TARGET,
        COUNT
    };
    const void *functions[COUNT];

    static constexpr u32 STAMPS = 1 << 17, DOORWAYS = 1 << 14;
};

// The trace, as compiled code sees it.
struct Place {
    const u64 *record;
    u64 position;
};

namespace x86 {

constexpr Gpr STATE = RBP, NOW = RBX, HISTORY = R13, POSITION = R14, RECORD = R15;
// Constants that keep the code short. Calls overwrite them.
constexpr Gpr LINES = RDI, PAGES = R9, LINE_BITS = R10, HISTORY_BITS = R12;
constexpr Gpr ARGUMENTS[] = {RSI, RDX, RCX, R8};

// Where a branch goes. With no address, that is in the register TARGET.
struct Target {
    u64 address = 0;
};
constexpr Gpr TARGET = RCX;

enum Array : u32 { CODE_LINES, CODE_PAGES, WINDOWS, TARGETS, DATA };

struct Emitter {
    Emitter(Arena &arena_, const Surroundings &world_) : world(world_), arena(arena_) {}

    const Surroundings world;
    Assembler hot, cold;
    Route *(*enter)(const u8 *code, Place *place) = nullptr;
    const u8 *leave = nullptr, *thunks[Surroundings::COUNT] = {};
    u32 stamp_count = 0;

    void start(u8 *hot_memory, u8 *cold_memory) {
        hot.here = hot_memory;
        cold.here = cold_memory;
        stamp_count = 0;
        if (names) names->clear();
        else names = arena.make<Names>(arena);
        emit_entry_and_exit();
        for (u32 index = 0; index < Surroundings::COUNT; index++) thunks[index] = emit_thunk(world.functions[index]);
    }

    Memory at(const void *place, Gpr index = NO_INDEX, u8 scale = 1) const {
        return {STATE, int32_t(int64_t(place) - int64_t(world.state)), index, scale};
    }

    static Memory record(u32 slot) { return {RECORD, int32_t(slot * 8)}; }

    template <class... Arguments> void call(Assembler &code, Surroundings::Function function, Arguments... arguments) {
        const Gpr *to = ARGUMENTS;
        (pass(code, *to++, arguments), ...);
        code.call(thunks[function]);
    }

    void load(Gpr to, Target target) { pass(hot, to, target); }

    // The stamp of an entry whose address is static, or the first of `count`.
    Stamp *stamp_of(Array array, u64 key, u64 detail = 0, u32 count = 1) {
        Name name = {key, detail * 8 + array};
        auto make = [&] {
            Named *named = all_named + stamp_count;
            Stamp *first = world.stamps + std::exchange(stamp_count, stamp_count + count);
            return new (named) Named{name, new (first) Stamp};
        };
        return names->get(name, make).stamp;
    }

    // Ranks are compared only within an array, so several arrays can share a tick.
    void start_step() { ticked_for = 0; }
    void tick_for(Array array) {
        if (!(ticked_for >> array & 1)) hot.increment(NOW), ticked_for = ~0;
        spend_tick(array);
    }
    void spend_tick(Array array) { ticked_for &= ~(1 << array); }

    // Goes to the cold code that is emitted next, unless a stamp is attached.
    void check(Memory stamp) {
        hot.compute(CMP, DWORD, NOW, stamp);
        hot.jump_if(BELOW, cold.here);
    }
    void stamp(Memory rank) { hot.store(DWORD, rank, NOW); }

    // `slowly` does the same where the stamp is not attached, and attaches it.
    template <class... Arguments>
    void use(Array array, const Stamp *own, Surroundings::Function slowly, Arguments... arguments) {
        tick_for(array);
        check(at(own));
        stamp(at(own));
        call(cold, slowly, arguments..., own);
        cold.jump(hot.here);
    }

private:
    struct Name {
        u64 key, detail;
        explicit operator u32() const { return scramble(key + detail * 4099); }
        bool operator==(const Name &other) const { return key == other.key && detail == other.detail; }
    };

    struct Named {
        Name id;
        Stamp *stamp;
    };
    using Names = ById<Named>;

    void pass(Assembler &code, Gpr to, u64 value) { code.move_value(to, value); }
    void pass(Assembler &code, Gpr to, const Stamp *stamp) { code.lea(QWORD, to, at(stamp)); }

    void pass(Assembler &code, Gpr to, Target target) {
        target.address ? pass(code, to, target.address) : code.move(to, TARGET);
    }

    void emit_entry_and_exit() {
        constexpr Gpr SAVED[] = {STATE, NOW, HISTORY_BITS, HISTORY, POSITION, RECORD};
        const TournamentView &tournament = world.tournament;
        enter = reinterpret_cast<decltype(enter)>(hot.here);
        for (Gpr saved : SAVED) hot.push(saved);
        hot.push(RSI);
        hot.move_value(STATE, u64(world.state));
        hot.load(QWORD, RECORD, {RSI, offsetof(Place, record)});
        hot.load(QWORD, POSITION, {RSI, offsetof(Place, position)});
        if (tournament.histories) {
            hot.load(DWORD, HISTORY, at(tournament.history));
            hot.move_value(HISTORY_BITS, __builtin_popcount(tournament.history_mask & tournament.global_mask) << 8);
        }
        hot.move(RAX, RDI);
        emit_loads();
        hot.jump(RAX);

        leave = hot.here;
        hot.pop(RSI);
        hot.store(QWORD, {RSI, offsetof(Place, record)}, RECORD);
        hot.store(QWORD, {RSI, offsetof(Place, position)}, POSITION);
        hot.store(DWORD, at(world.clock), NOW);
        if (tournament.histories) {
            hot.compute_value(AND, DWORD, HISTORY, tournament.history_mask);
            hot.store(DWORD, at(tournament.history), HISTORY);
        }
        for (size_t index = std::size(SAVED); index--;) hot.pop(SAVED[index]);
        hot.ret();
    }

    void emit_loads() {
        hot.load(DWORD, NOW, at(world.clock));
        hot.lea(QWORD, LINES, at(world.l1d));
        hot.lea(QWORD, PAGES, at(&world.dtlb->slot(0)));
        hot.move_value(LINE_BITS, LineHints::INDEX_BITS << 8 | LINE_GRAIN);
    }

    const u8 *emit_thunk(const void *function) {
        const u8 *start = hot.here;
        hot.push(RAX);  // aligns the stack
        hot.store(DWORD, at(world.clock), NOW);
        hot.move(RDI, STATE);
        hot.move_value(RAX, u64(function));
        hot.call(RAX);
        emit_loads();
        hot.pop(RAX);
        hot.ret();
        return start;
    }

    Arena &arena;
    Named *const all_named = arena.uninitialised<Named>(Surroundings::STAMPS);
    Names *names = nullptr;
    u32 ticked_for = 0;  // by array: whether it has yet to use the clock's value
};

}  // namespace x86
