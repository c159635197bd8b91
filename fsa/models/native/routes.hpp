// Blocks as functional warming runs them: what is static is worked out once, the first time that a job meets one.
#pragma once

#include "blocks.hpp"
#include "tags.hpp"

// One memory operand, cut down to what a hit needs.
struct Probe {
    u64 offset;
    u16 slot;
    u16 limit;  // it fits in a line if its place there is below this
    u16 writes, index;
};

// Its probes follow it in memory.
struct Route {
    u64 address, branch_pc;
    u64 new_line;     // the line that fetch enters within this block. UNUSED if none, and NEVER if it must go slowly.
    Route *exits[2];  // where its direct branch or return last led, by whether it was taken
    u32 id, probe_count;
    u16 head_hint, new_line_hint, page_hint, btb_hint;
    u16 words, instructions;
    BranchKind branch;
    u8 branch_length;
    u32 code, last_guard;  // offsets in the compiled code; 0 if it has none
    u32 arrival;           // the same, for the code that any return or indirect branch enters it by
    u32 heat;              // steps out of it that were not compiled
    u8 compiled_steps;
    bool dispatches;  // its last step leads to any route that has an arrival
    u16 mistakes[2];  // of the predictor, while it was interpreted, by whether it was taken

    void forget_code() { code = arrival = compiled_steps = dispatches = 0; }
    u64 end() const { return branch_pc + branch_length; }
    Probe *probes() { return reinterpret_cast<Probe *>(this + 1); }

    static Route *make(Arena &arena, const Code &code, u32 id, u32 line_size, Route *nowhere) {
        const Block &block = code.blocks[id];
        Route *route =
            reinterpret_cast<Route *>(arena.uninitialised<char>(sizeof(Route) + block.accesses * sizeof(Probe)));
        u64 line = (block.address + line_size - 1) & -u64(line_size);
        bool is_awkward = block.end() > line + line_size || (block.address - 1) >> 12 != (block.end() - 1) >> 12;
        *route = {block.address,
                  block.end() - block.branch_length,
                  is_awkward           ? NEVER
                  : line < block.end() ? line
                                       : UNUSED,
                  {nowhere, nowhere},
                  id,
                  block.accesses,
                  0,
                  0,
                  0,
                  0,
                  block.words,
                  block.instructions,
                  block.branch,
                  block.branch_length,
                  0,
                  0,
                  0,
                  0,
                  0,
                  false,
                  {}};
        for (u16 index = 0; index < block.accesses; index++) {
            const Access &access = code.accesses[block.first_access + index];
            route->probes()[index] = {access.offset, access.slot, u16(excess(line_size, access.reach)), access.writes,
                                      index};
        }
        return route;
    }
};
