// Compiles the hottest steps of functional warming to machine code, in which all that is static is a constant.
//
// A step leads from one route into another: the branch, the fetch, and the second route's accesses. The steps out of a
// route form a chain of guards on the next block's id. The code only stamps hits and moves counters. For all else it
// calls the functions that the interpreter uses, so it changes no result.
#pragma once

#include "emit_accesses.hpp"
#include "emit_branches.hpp"

class Compiler {
public:
    // A C compiler's run would fill more, but a child must stay within 100 MiB beyond its guest.
    static constexpr size_t HOT_BYTES = 14 << 20, COLD_BYTES = 8 << 20;

    Compiler(Arena &arena, u8 *memory_, const Surroundings &world) : memory(memory_), out(arena, world), branches(out) {
        restart();
    }

    // The caller must forget all routes' code, and detach all stamps.
    void restart() {
        out.start(memory, memory + HOT_BYTES);
        branches.start();
        std::fill_n(out.world.doorways, Surroundings::DOORWAYS, Doorway());
    }

    static bool can_compile(const Route &to) {
        return to.probe_count <= LARGEST && to.end() - to.address <= LARGEST * 16;
    }

    bool is_full() const {
        return out.hot.here + RESERVE > memory + HOT_BYTES ||
               out.cold.here + RESERVE > memory + HOT_BYTES + COLD_BYTES ||
               out.stamp_count + 8 * LARGEST > Surroundings::STAMPS;
    }

    // Runs steps out of `route` until one is missing, and returns the last route done. A word that is no block's id
    // must end the trace.
    ALWAYS_INLINE Route *run(Route &route, const u64 *&record, u64 &position) const {
        Place place = {record, position};
        Route *last = out.enter(memory + route.code, &place);
        record = place.record, position = place.position;
        return last;
    }

    void add_step(Route &from, Route &to, const Code &code) {
        const u8 *give_up = extend_chain(from);
        hot.compute_value(x86::CMP, x86::DWORD, out.record(0), to.id);
        from.last_guard = hot.jump_if(x86::NOT_EQUAL, give_up) - memory;
        out.start_step();
        branches.emit(from, to);
        finish_step(to, code);
    }

    // One step for a branch with many targets. It serves every route that has a doorway, but the very next one.
    void add_dispatch(Route &from) {
        using namespace x86;
        const u8 *give_up = extend_chain(from);
        const Doorway &first = *out.world.doorways;
        find_doorway();
        hot.load(QWORD, TARGET, out.at(&first.address, RAX));
        hot.compute(CMP, DWORD, RDX, out.at(&first.id, RAX));
        hot.move_value(RDX, from.end());
        hot.move_if(NOT_EQUAL, TARGET, RDX);
        hot.compute(CMP, QWORD, RDX, TARGET);
        from.last_guard = hot.jump_if(EQUAL, give_up) - memory;
        out.start_step();
        branches.emit_departure(from);
        find_doorway();
        hot.load(DWORD, RAX, out.at(&first.code, RAX));
        hot.move_value(RDX, u64(memory));
        hot.compute(ADD, QWORD, RAX, RDX);
        hot.jump(RAX);
        from.dispatches = true;
    }

    // The half of such a step that depends on where it leads.
    void add_arrival(Route &to, const Code &code) {
        to.arrival = hot.here - memory;
        out.start_step();
        branches.emit_arrival(to);
        finish_step(to, code);
    }

    void open_doorway(const Route &to) {
        out.world.doorways[to.id % Surroundings::DOORWAYS] = {to.id, to.arrival, to.address};
    }

private:
    static constexpr u32 LARGEST = 128, RESERVE = 512 * LARGEST, JUMP_BYTES = 5;

    // Makes the next code the last of a route's chain. Returns where that goes if it does not apply.
    const u8 *extend_chain(Route &from) {
        if (!from.code) open_chain(from);
        u8 *guard = memory + from.last_guard;
        const u8 *give_up = guard + *reinterpret_cast<int32_t *>(guard - 4);
        bool is_first = from.code + JUMP_BYTES == from.last_guard;
        // A chain that was opened just now needs no jump to its first step.
        if (is_first && guard == hot.here) hot.here -= JUMP_BYTES;
        else x86::Assembler::retarget(guard, hot.here);
        if (is_first) from.code = hot.here - memory;
        from.compiled_steps++;
        return give_up;
    }

    void finish_step(Route &to, const Code &code) {
        x86::AccessEmitter(out, to, code.accesses + code.blocks[to.id].first_access)
            .emit(to.probes(), to.probes() + to.probe_count);
        hot.compute_value(x86::ADD, x86::QWORD, x86::POSITION, to.instructions);
        hot.compute_value(x86::ADD, x86::QWORD, x86::RECORD, to.words * 8);
        if (to.code) hot.jump(memory + to.code);
        else open_chain(to);
    }

    // Leaves the next block's id in RDX, and its doorway's offset in RAX.
    void find_doorway() {
        hot.load(x86::DWORD, x86::RDX, out.record(0));
        hot.move(x86::RAX, x86::RDX);
        hot.compute_value(x86::AND, x86::DWORD, x86::RAX, Surroundings::DOORWAYS - 1);
        hot.shift_left(x86::RAX, log2_floor(sizeof(Doorway)));
    }

    void open_chain(Route &route) {
        route.code = out.hot.here - memory;
        route.last_guard = out.hot.jump(out.cold.here) - memory;
        out.cold.move_value(x86::RAX, u64(&route));
        out.cold.jump(out.leave);
    }

    u8 *const memory;
    x86::Emitter out;
    x86::Assembler &hot = out.hot;
    x86::BranchEmitter branches;
};
