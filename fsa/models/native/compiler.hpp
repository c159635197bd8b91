// Compiles the hottest steps of functional warming to machine code, in which all that is static is a constant.
//
// A step leads from one route into another: the branch, the fetch, and the second route's accesses. The steps out of a
// route form a chain of guards on the next block's id. The code only stamps hits and moves counters. For all else it
// calls the functions that warm_state.hpp uses, so it changes no result.
#pragma once

#include "emit_accesses.hpp"
#include "emit_branches.hpp"

class Compiler {
public:
    static constexpr size_t HOT_BYTES = 24 << 20, COLD_BYTES = 14 << 20;

    Compiler(Arena &arena, u8 *memory_, const Surroundings &world) : memory(memory_), out(arena, world), branches(out) {
        restart();
    }

    // The caller must forget all routes' code, and detach all stamps.
    void restart() {
        out.start(memory, memory + HOT_BYTES);
        branches.start();
    }

    static bool can_compile(const Route &to) { return to.probe_count <= LARGEST && to.end() - to.address <= LARGEST * 16; }

    bool is_full() const {
        return out.hot.here + RESERVE > memory + HOT_BYTES || out.cold.here + RESERVE > memory + HOT_BYTES + COLD_BYTES ||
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
        using namespace x86;
        Assembler &hot = out.hot;
        if (!from.code) open_chain(from);
        u8 *guard = memory + from.last_guard;
        const u8 *give_up = guard + *reinterpret_cast<int32_t *>(guard - 4);
        if (from.code + JUMP_BYTES != from.last_guard) {
            Assembler::retarget(guard, hot.here);
        } else if (guard == hot.here) {
            hot.here -= JUMP_BYTES;  // a chain that was opened just now needs no jump to its first step
        } else {
            Assembler::retarget(guard, hot.here);
            from.code = hot.here - memory;
        }
        hot.compute_value(CMP, DWORD, out.record(0), to.id);
        from.last_guard = hot.jump_if(NOT_EQUAL, give_up) - memory;
        hot.compute_value(ADD, QWORD, POSITION, to.instructions);

        out.start_step();
        branches.emit(from, to);
        AccessEmitter(out, to, code.accesses + code.blocks[to.id].first_access)
            .emit(to.probes(), to.probes() + to.probe_count);

        hot.compute_value(ADD, QWORD, RECORD, to.words * 8);
        if (to.code) hot.jump(memory + to.code);
        else open_chain(to);
    }

private:
    static constexpr u32 LARGEST = 128, RESERVE = 512 * LARGEST, JUMP_BYTES = 5;

    void open_chain(Route &route) {
        route.code = out.hot.here - memory;
        route.last_guard = out.hot.jump(out.cold.here) - memory;
        out.cold.move_value(x86::RAX, u64(&route));
        out.cold.jump(out.leave);
    }

    u8 *const memory;
    x86::Emitter out;
    x86::BranchEmitter branches;
};
