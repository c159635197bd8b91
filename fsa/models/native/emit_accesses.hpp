// Compiled warming of a route's loads and stores.
#pragma once

#include "emitter.hpp"

namespace x86 {

class AccessEmitter {
public:
    AccessEmitter(Emitter &out_, const Route &route_, const Access *accesses_)
        : out(out_), hot(out.hot), cold(out.cold), world(out.world), route(route_), accesses(accesses_) {}

    void emit(const Probe *first, const Probe *end) {
        while (first < end) {
            Group group = run_at(first, end);
            if (!first->limit) emit_awkward(*first);
            else if (group.size() >= SHORTEST_RUN) emit_run(group);
            else emit_single(group = repeats_at(first, end));
            first = group.end;
        }
    }

private:
    static constexpr size_t SHORTEST_RUN = 3;

    // Successive accesses from one base, to the bytes from `low` to `high` after the first one's address.
    struct Group {
        const Probe *first, *end;
        int64_t low, high;
        size_t size() const { return end - first; }
        bool writes() const { return std::any_of(first, end, [](const Probe &probe) { return probe.writes; }); }
    };

    // Loads, or else stores, to less than a line's worth of bytes.
    Group run_at(const Probe *first, const Probe *end) const {
        int64_t span = world.line_size;
        Group group = {first, first + 1, 0, accesses[first->index].reach};
        for (const Probe *next = group.end; world.parts_neighbours && first->limit && next < end; group.end = ++next) {
            if (!next->limit || next->slot != first->slot || next->writes != first->writes) break;
            if (next->offset - first->offset + span >= 2 * u64(span)) break;
            int64_t distance = next->offset - first->offset, low = std::min(group.low, distance);
            int64_t high = std::max<int64_t>(group.high, distance + accesses[next->index].reach);
            if (high - low >= span) break;
            group.low = low, group.high = high;
        }
        return group;
    }

    // An access, and those after it that use no other bytes.
    static Group repeats_at(const Probe *first, const Probe *end) {
        const Probe *next = first + 1;
        while (next < end && next->slot == first->slot && next->offset == first->offset && next->limit >= first->limit)
            next++;
        return {first, next, 0, 0};
    }

    void emit_address(Assembler &code, const Probe &probe, int64_t further = 0) {
        u64 offset = probe.offset + further;
        if (!probe.slot) return code.move_value(RSI, route.id + offset);
        code.load(QWORD, RSI, out.record(probe.slot));
        if (!fits_32(offset)) code.move_value(R8, offset), code.compute(ADD, QWORD, RSI, R8);
        else if (offset) code.compute_value(ADD, QWORD, RSI, offset);
    }

    struct Found {
        Gpr line, page;  // they hold its hint and its note
    };

    // Goes to the cold code that is emitted next, unless the address hits at a place in its line below `limit`.
    Found look_up(const Probe &probe, int64_t further, u32 limit, Gpr line, Gpr page) {
        Memory key = {LINES, 0, line, 8};
        int32_t hints = out.at(&world.l1d->hint(0)).displacement - out.at(world.l1d).displacement;
        // Slot 0 holds the block's id, so the address is a constant.
        if (u64 address = route.id + probe.offset + further;
            !probe.slot && address % world.line_size < limit && address < 1u << 31) {
            hot.load_word(line, out.at(&world.l1d->hint(address)));
            hot.load_word(page, out.at(&world.l1d->note(address)));
            hot.compute_value(CMP, QWORD, key, address & -world.line_size);
            hot.jump_if(NOT_EQUAL, cold.here);
        } else {
            emit_address(hot, probe, further);
            hot.extract_bits(page, RSI, LINE_BITS);
            hot.load_word(line, {LINES, hints, page, 4});
            hot.load_word(page, {LINES, hints + 2, page, 4});
            hot.compute(XOR, QWORD, RSI, key);
            hot.compute_value(CMP, QWORD, RSI, limit);
            hot.jump_if(NOT_BELOW, cold.here);
        }
        out.check({PAGES, offsetof(DataTlb::Slot, absent), page, 8});
        return {line, page};
    }

    void hit(const Found &found, bool writes) {
        out.stamp({PAGES, offsetof(DataTlb::Slot, rank), found.page, 8});
        out.stamp({LINES, offsetof(Way, rank), found.line, 8});
        if (writes) hot.set_true({LINES, offsetof(Way, used) + 1, found.line, 8});
    }

    void emit_slowly(const Group &group) {
        for (const Probe *probe = group.first; probe < group.end; probe++) {
            const Access &access = accesses[probe->index];
            emit_address(cold, *probe);
            cold.move_value(RDX, route.end() - access.pc_offset);
            cold.move_value(RCX, access.reach);
            cold.move_value(R8, probe->writes);
            cold.call(out.thunks[Surroundings::ACCESS_PLAIN]);
        }
        cold.jump(hot.here);
    }

    void emit_awkward(const Probe &probe) {
        out.tick_for(DATA);
        hot.move(RCX, RECORD);
        out.call(hot, Surroundings::PROBE, u64(&route), u64(&probe));
    }

    void emit_single(const Group &group) {
        out.tick_for(DATA);
        hit(look_up(*group.first, 0, group.first->limit, RAX, RCX), group.writes());
        emit_slowly(group);
    }

    // A run touches just the lines of its lowest and its highest byte. If those differ they are in different sets,
    // so the order of its accesses does not matter.
    void emit_run(const Group &run) {
        out.tick_for(DATA);
        Found low = look_up(*run.first, run.low, world.line_size, RAX, RCX);
        Found high = look_up(*run.first, run.high, world.line_size, RDX, R8);
        hit(low, run.writes());
        hit(high, run.writes());
        emit_slowly(run);
    }

    Emitter &out;
    Assembler &hot, &cold;
    const Surroundings &world;
    const Route &route;
    const Access *accesses;
};

}  // namespace x86
