// Compiled warming of the way from one route into the next: the branch, and the fetch.
#pragma once

#include "emitter.hpp"

namespace x86 {

class BranchEmitter {
public:
    explicit BranchEmitter(Emitter &out_) : out(out_), hot(out.hot), cold(out.cold), world(out.world) {}

    // Routines that all steps share.
    void start() {
        const u8 *slowly = out.thunks[Surroundings::FETCH_WRONG_PATH];
        fetch_wrong_path = slowly;
        if (world.wrong_path_lines != 1) return;
        fetch_wrong_path = hot.here;
        hot.extract_bits(RAX, RSI, LINE_BITS);
        hot.load_word(RAX, out.at(&world.l1i->hint(0), RAX, 4));
        hot.move(RDX, RSI);
        hot.compute(XOR, QWORD, RDX, out.at(world.l1i, RAX, 8));
        hot.compute_value(CMP, QWORD, RDX, world.line_size);
        hot.jump_if(NOT_BELOW, slowly);
        hot.increment(NOW);
        out.stamp(out.at(&world.l1i->at(0)->rank, RAX, 8));
        hot.ret();
    }

    void emit(const Route &from, const Route &to) {
        if (from.branch != NO_BRANCH) emit_branch(from, {to.address});
        emit_fetch(from.end(), to);
    }

    // The same in two halves, for a return or an indirect branch to anywhere but the next instruction.
    void emit_departure(const Route &from) { emit_branch(from, {}); }
    void emit_arrival(const Route &to) { emit_fetch(0, to); }

private:
    Stamp *line_stamp(u64 address) { return out.stamp_of(CODE_LINES, address & -world.line_size); }
    Stamp *target_stamp(u64 pc, u64 target) { return out.stamp_of(TARGETS, pc, target); }

    void emit_branch(const Route &from, Target target) {
        BranchKind kind = from.branch;
        u64 pc = from.branch_pc;
        bool pushes = kind == CALL || kind == INDIRECT_CALL;
        bool taken = kind != CONDITIONAL || target.address != from.end();
        if ((kind != RETURN && !world.btb_targets) || (kind == CONDITIONAL && !world.tournament.histories) ||
            ((pushes || kind == RETURN) && !world.returns.addresses))
            return out.call(hot, Surroundings::RESOLVE, u64(&from), target);
        if (kind == RETURN) return emit_pop(target);
        if (pushes) emit_push(from.end());
        if (kind >= INDIRECT_JUMP) return emit_indirect(pc, target);
        if (kind == CONDITIONAL) emit_tournament(pc, taken), emit_recovery(from, taken);
        if (taken) out.use(TARGETS, target_stamp(pc, target.address), Surroundings::USE_BTB, pc, target);
    }

    void move_top(int32_t step) {
        hot.compute_value(ADD, DWORD, RAX, step);
        hot.compute_value(AND, DWORD, RAX, world.returns.mask);
        hot.store(DWORD, out.at(world.returns.top), RAX);
    }

    void emit_push(u64 address) {
        hot.load(DWORD, RAX, out.at(world.returns.top));
        move_top(1);
        hot.move_value(RDX, address);
        hot.store(QWORD, out.at(world.returns.addresses, RAX, 8), RDX);
    }

    void emit_pop(Target target) {
        hot.load(DWORD, RAX, out.at(world.returns.top));
        hot.load(QWORD, RSI, out.at(world.returns.addresses, RAX, 8));
        move_top(-1);
        out.load(RDX, target);
        recover_if_unequal();
    }

    // Its stamp stands for any target, and the word after that holds the number of its way.
    void emit_indirect(u64 pc, Target target) {
        const Stamp *own = out.stamp_of(TARGETS, pc, NEVER, 2);
        out.tick_for(TARGETS);
        out.check(out.at(own));
        out.call(cold, Surroundings::TAKE_INDIRECT, pc, target, own);
        u8 *done = cold.jump(cold.here);
        out.stamp(out.at(own));
        hot.load(DWORD, RAX, out.at(own + 1));
        Memory remembered = out.at(world.btb_targets, RAX, 8);
        hot.load(QWORD, RSI, remembered);
        out.load(RDX, target);
        hot.store(QWORD, remembered, RDX);
        recover_if_unequal();
        Assembler::retarget(done, hot.here);
        // The slow way may have fetched a wrong path.
        out.spend_tick(CODE_LINES);
    }

    // The predicted target is in RSI, and the true one in RDX.
    void recover_if_unequal() {
        hot.compute(CMP, QWORD, RSI, RDX);
        hot.jump_if(NOT_EQUAL, cold.here);
        cold.call(fetch_wrong_path);
        cold.jump(hot.here);
    }

    // Tournament::resolve, by its tables. Leaves EAX negative if the prediction was wrong.
    void emit_tournament(u64 pc, bool taken) {
        const TournamentView &view = world.tournament;
        auto move_counter = [&](const Counter *counters, const u16 *moves, Gpr result) {
            hot.load_byte(result, out.at(counters, RSI));
            hot.load_word(result, out.at(moves, result, 2));
            hot.store_byte(out.at(counters, RSI), result);
        };
        Memory local_history = out.at(view.histories + (pc & view.branch_mask));
        hot.load(QWORD, RSI, local_history);
        hot.lea(QWORD, RAX, {RSI, taken, RSI});
        hot.compute_value(AND, QWORD, RAX, view.kept);
        hot.store(QWORD, local_history, RAX);
        hot.compute_value(XOR, DWORD, RSI, pc & view.local_mask);
        move_counter(view.local, view.tables->local_moves[taken], RAX);

        hot.extract_bits(RSI, HISTORY, HISTORY_BITS);
        hot.lea(DWORD, HISTORY, {HISTORY, taken, HISTORY});
        hot.compute_value(XOR, DWORD, RSI, pc & view.global_mask);
        move_counter(view.global, view.tables->global_moves[taken], RCX);

        Memory choice = out.at(view.choices + (pc & view.global_mask));
        hot.compute(OR, DWORD, RAX, RCX);
        hot.load_al(choice);
        hot.load_signed_word(RAX, out.at(view.tables->choices[taken], RAX, 2));
        hot.store_byte(choice, RAX);
    }

    // The wrong path is nearly always one known line that is present. The host mispredicts most of the guest's
    // mispredictions, so a branch that has many stamps that line with a conditional move.
    void emit_recovery(const Route &from, bool taken) {
        if (!world.wrong_path_lines) return;
        u64 astray = taken ? from.end() : from.exits[true]->address;
        const Stamp *line = line_stamp(astray), *target = taken ? nullptr : target_stamp(from.branch_pc, astray);
        const u8 *slowly = cold.here;
        if (taken) out.call(cold, Surroundings::FETCH_FALL_THROUGH, astray, line);
        else out.call(cold, Surroundings::FETCH_LAST_TARGET, from.branch_pc, astray, line, target);
        u8 *done = cold.jump(cold.here);

        bool is_known = astray && world.wrong_path_lines == 1;
        if (is_known && from.mistakes[taken] >= MANY_MISTAKES) {
            out.tick_for(CODE_LINES);
            stamp_if_wrong(hot, line, target, slowly);
        } else {
            hot.test(RAX, RAX);
            hot.jump_if(SIGN, is_known ? cold.here : slowly);
            if (is_known) cold.increment(NOW), stamp_if_wrong(cold, line, target, slowly), cold.jump(hot.here);
        }
        Assembler::retarget(done, hot.here);
    }

    void stamp_if_wrong(Assembler &code, const Stamp *line, const Stamp *target, const u8 *slowly) {
        code.load(DWORD, RDX, out.at(line));
        code.test(RAX, RDX);
        code.jump_if(SIGN, slowly);
        if (target) code.test(RAX, out.at(target)), code.jump_if(SIGN, slowly);
        code.test(RAX, RAX);
        code.move_if(SIGN, RDX, NOW);
        code.store(DWORD, out.at(line), RDX);
    }

    void emit_fetch(u64 last_end, const Route &to) {
        u64 in_line = world.line_size - 1, previous = last_end - 1;
        u64 address = to.address == last_end ? (to.address + in_line) & ~in_line : to.address;
        for (; address < to.end(); previous = address, address = (address | in_line) + 1) {
            const Stamp *line = line_stamp(address), *page = out.stamp_of(CODE_PAGES, address & -world.page_size);
            // The page of the last fetch is the ITLB's newest already.
            bool is_new_page = (address ^ previous) >= world.page_size;
            out.tick_for(CODE_LINES);
            out.check(out.at(line));
            if (is_new_page) out.check(out.at(page)), out.stamp(out.at(page));
            out.stamp(out.at(line));
            out.call(cold, Surroundings::FETCH_LINE, address, line, page);
            cold.jump(hot.here);
        }
        if (u64 span = world.window_size)
            for (u64 window = to.address & -span; window < to.end(); window += span)
                out.use(WINDOWS, out.stamp_of(WINDOWS, window), Surroundings::USE_UOP_CACHE, window);
    }

    static constexpr u32 MANY_MISTAKES = 4;

    Emitter &out;
    Assembler &hot, &cold;
    const Surroundings &world;
    const u8 *fetch_wrong_path = nullptr;  // from the address in RSI
};

}  // namespace x86
