// All of a core's long-lived state, and the one routine that moves it over a block.
#pragma once

#include "hierarchy.hpp"
#include "targets.hpp"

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

template <class Predictor> class WarmStateWith : public WarmState {
public:
    WarmStateWith(Arena &arena, const model_config &config, Plugins &plugins, const Past &past_)
        : past(past_), line_size(config.memory.line_size), wrong_path_lines(config.frontend.wrong_path_lines),
          predictor(arena, config.branch, plugins), returns(arena, config.branch.return_stack),
          indirect(arena, config.branch.indirect_entries), btb_targets(arena.array<u64>(config.branch.btb_entries)),
          hierarchy(arena, config, plugins, past_),
          btb(arena, hierarchy.clock, {config.branch.btb_entries, config.branch.btb_ways, 0}),
          uop_cache(arena, hierarchy.clock,
                    {config.uop_cache.entries, config.uop_cache.ways, log2_floor(config.uop_cache.window)}) {}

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

protected:
    // A block's branch, whose outcome is known only at the next block.
    struct Branch {
        u64 pc = 0, next = 0;
        BranchKind kind = NO_BRANCH;
    };

    ALWAYS_INLINE void access_slowly(const Access &access, const u64 *record, u64 block_end) {
        hierarchy.piece = 0;
        u64 address = record[access.slot] + access.offset, pc = block_end - access.pc_offset;
        if (UNLIKELY((address ^ (address + access.reach)) >= line_size)) return access_lines(access, record, pc);
        if (LIKELY(!(address >> ADDRESS_BITS))) access_line(address, pc, access.writes);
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
        btb.tags.detach(use.way);  // its stamp may vouch for the old target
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

    const Past &past;
    const u32 line_size, wrong_path_lines;
    Branch pending;
    Predictor predictor;
    ReturnStack returns;
    IndirectPredictor indirect;
    u64 *btb_targets;
    Hierarchy hierarchy;
    HintedTags<0> btb;
    HintedTags<5> uop_cache;
};
