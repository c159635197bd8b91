// Predictors of a conditional branch's direction. Each predicts and trains in one call.
#pragma once

#include <array>

#include "plugins.hpp"

struct Verdict {
    bool wrong;
    bool cold;  // more warming might have made it right. Only meaningful if it is wrong.
};

// A two-bit counter, with the least and the greatest value that it could have from any unknown start.
// The three saturate together, so the range closes by itself, at no cost over a plain counter.
class Counter {
public:
    static constexpr u32 HIGH = 2, STATES = 64;

    Counter() = default;
    explicit Counter(u8 state) : bits(state) {}

    u8 state() const { return bits; }
    bool high() const { return bits & HIGH; }
    bool unsure() const { return (bits >> 2 ^ bits >> 4) & 2; }
    ALWAYS_INLINE void move(bool up) { bits = NEXT[up][bits]; }
    ALWAYS_INLINE void move_if(bool wanted, bool up) { bits = choose(wanted, NEXT[up][bits], bits); }

    ALWAYS_INLINE Verdict resolve(bool taken) {
        Counter before = *this;
        move(taken);
        return {before.high() != taken, before.unsure()};
    }

private:
    static constexpr auto NEXT = [] {
        std::array<std::array<u8, STATES>, 2> next = {};
        for (int up : {0, 1})
            for (int bits = 0; bits < 64; bits++)
                for (int shift : {0, 2, 4})
                    next[up][bits] |= std::clamp((bits >> shift & 3) + 2 * up - 1, 0, 3) << shift;
        return next;
    }();

    u8 bits = 1 | 0 << 2 | 3 << 4;
};

// For predictors whose state is opaque. A misprediction counts as cold until its context has had a few, and contexts
// share counts, so none does once there have been enough to replace all of the predictor's entries.
class Novelty {
public:
    Novelty(Arena &arena, u32 entries) : size(later(entries / LESSONS, 1)), counts(arena.array<u8>(size)) {}

    bool note_misprediction(u64 pc, u64 context) {
        u8 &count = counts[u64(scramble(pc ^ context << 32)) * size >> 32];
        return count < LESSONS && ++count;
    }

private:
    static constexpr u32 LESSONS = 4;
    u32 size;
    u8 *counts;
};

// A tournament's rules as tables, for compiled code. The first index is the outcome.
struct TournamentTables {
    // By a counter's state: its next one, and above that its prediction as a part of the index into `choices`.
    u16 local_moves[2][Counter::STATES], global_moves[2][Counter::STATES];
    // By the local and the global prediction, and the chooser's state: its next one, made negative if it is wrong.
    u16 choices[2][2][2][256];
};

// Where compiled code finds a tournament.
struct TournamentView {
    const TournamentTables *tables;
    const u64 *histories;
    int32_t kept;
    const Counter *local, *global, *choices;
    const u32 *history;
    u32 branch_mask, local_mask, global_mask, history_mask;
};

// Bimodal, when it has no history.
class Gshare {
public:
    Gshare(Arena &arena, const branch_config &config, Plugins &)
        : mask(config.entries - 1), history_mask(config.predictor == PREDICTOR_BIMODAL ? 0 : (1 << config.history) - 1),
          counters(arena.array<Counter>(config.entries)) {}

    ALWAYS_INLINE Verdict resolve(u64 pc, bool taken) {
        Counter &counter = counters[(u32(pc) ^ history) & mask];
        history = (history * 2 + taken) & history_mask;
        return counter.resolve(taken);
    }

private:
    friend class Tournament;
    u32 mask, history_mask, history = 0;
    Counter *counters;
};

// Each branch's own history chooses a counter.
class TwoLevel {
public:
    TwoLevel(Arena &arena, const branch_config &config, Plugins &)
        : branch_mask(config.local_entries - 1), counter_mask(config.local_counters - 1),
          fold(log2_floor(config.local_counters)), folds(config.local_history > fold),
          kept(~(u64(1) << config.local_history)),
          // Ones at the top of a history are shifted out as real outcomes fill the bottom.
          histories(arena.array<u64>(config.local_entries, ~(~u64(0) >> config.local_history))),
          counters(arena.array<Counter>(config.local_counters)) {}

    ALWAYS_INLINE Verdict resolve(u64 pc, bool taken) {
        u64 &history = histories[u32(pc) & branch_mask], old = history;
        u32 pattern = old;
        if (UNLIKELY(folds)) pattern ^= pattern >> fold;
        history = (old * 2 + taken) & kept;
        Verdict verdict = counters[(u32(pc) ^ pattern) & counter_mask].resolve(taken);
        return {verdict.wrong, verdict.cold || old >> 63};
    }

private:
    friend class Tournament;
    u32 branch_mask, counter_mask, fold;
    bool folds;
    u64 kept;
    u64 *histories;
    Counter *counters;
};

// A counter for each branch chooses between the two, and learns only when they disagree.
class Tournament {
public:
    Tournament(Arena &arena, const branch_config &config, Plugins &plugins)
        : local(arena, config, plugins), global(arena, config, plugins), mask(config.entries - 1),
          choices(arena.array<Counter>(config.entries)) {}

    ALWAYS_INLINE Verdict resolve(u64 pc, bool taken) {
        Verdict by_local = local.resolve(pc, taken), by_global = global.resolve(pc, taken);
        if (LIKELY(!(by_local.wrong | by_global.wrong))) return {false, false};
        return arbitrate(choices[pc & mask], by_local, by_global);
    }

    TournamentView view() {
        for (bool taken : {false, true})
            for (u8 state = 0; state < Counter::STATES; state++) {
                Counter moved(state);
                moved.move(taken);
                tables.local_moves[taken][state] = moved.state() | Counter(state).high() << 9;
                tables.global_moves[taken][state] = moved.state() | Counter(state).high() << 8;
                for (bool by_local : {false, true})
                    for (bool by_global : {false, true}) {
                        Counter choice(state);
                        bool wrong = arbitrate(choice, {by_local != taken, false}, {by_global != taken, false}).wrong;
                        tables.choices[taken][by_local][by_global][state] = choice.state() | wrong << 15;
                    }
            }
        return {&tables,           local.folds ? nullptr : local.histories,
                int32_t(local.kept),       local.counters,
                global.counters,   choices,
                &global.history,   local.branch_mask,
                local.counter_mask, global.mask,
                global.history_mask};
    }

private:
    static ALWAYS_INLINE Verdict arbitrate(Counter &choice, Verdict by_local, Verdict by_global) {
        Counter before = choice;
        choice.move_if(by_local.wrong != by_global.wrong, by_local.wrong);
        bool use_global = before.high();
        bool local_might = by_local.cold || !by_local.wrong, global_might = by_global.cold || !by_global.wrong;
        return {bool((use_global & by_global.wrong) | (!use_global & by_local.wrong)), before.unsure()
                                                                                           ? local_might || global_might
                                                                                       : use_global ? global_might
                                                                                                    : local_might};
    }

    TwoLevel local;
    Gshare global;
    u32 mask;
    Counter *choices;
    TournamentTables tables;
};

// Seznec and Michaud's design: a bimodal base, and tagged tables whose history lengths grow geometrically.
class Tage {
public:
    Tage(Arena &arena, const branch_config &config, Plugins &)
        : size(config.tage_entries), index_bits(log2_floor(size)), base_mask(config.entries - 1),
          base(arena.array<Counter>(config.entries)), entries(arena.array<Entry>(TABLES * size)),
          novelty(arena, TABLES * size) {
        for (u32 table = 0; table < TABLES; table++) {
            u32 length = lengths[table] = history_length(table, config.tage_history);
            firsts[table] = table * size;
            exits[table] = 1 << length % FOLD_BITS;
        }
    }

    ALWAYS_INLINE Verdict resolve(u64 pc, bool taken) {
        Lanes hash = (folds ^ scramble(pc)) * 0x9E3779B1;
        Lanes slots = firsts + (hash >> (32 - index_bits)), tags = (hash << index_bits >> (32 - TAG_BITS)) + 1;
        u32 matches = 0;
#pragma GCC unroll 8
        for (u32 table = TABLES; table--;) matches = matches * 2 + (entries[slots[table]].tag == tags[table]);

        Counter &bimodal = base[pc & base_mask];
        bool predicted = bimodal.high();
        u32 longer = 0;
        if (matches) {
            u32 provider = log2_floor(matches), others = matches ^ 1 << provider;
            Entry &entry = entries[slots[provider]];
            bool own = entry.counter >= 0,
                 alternative = others ? entries[slots[log2_floor(others)]].counter >= 0 : predicted;
            bool is_new = !entry.useful && (entry.counter == 0 || entry.counter == -1);
            predicted = is_new && trust_alternative >= 0 ? alternative : own;
            if (own != alternative) {
                if (is_new) trust_alternative = std::clamp(trust_alternative + (alternative == taken ? 1 : -1), -8, 7);
                entry.useful = std::clamp(entry.useful + (own == taken ? 1 : -1), 0, 3);
            }
            entry.counter = std::clamp(entry.counter + 2 * taken - 1, -4, 3);
            if (is_new && !others) bimodal.move(taken);
            longer = own == taken ? TABLES : provider + 1;
        } else {
            bimodal.move(taken);
        }
        bool cold = false;
        if (UNLIKELY(predicted != taken)) {
            cold = novelty.note_misprediction(pc, folds[1] * 2 + taken);
            cold |= allocate(longer, slots, tags, taken);
        }
        remember(taken);
        return {predicted != taken, cold};
    }

private:
    static constexpr u32 TABLES = 8, TAG_BITS = 12, SHORTEST = 4, HISTORY_RING = 2048;
    static constexpr u32 FOLD_BITS =
        31;  // a prime, so that a short loop's varying outcomes do not pile up on a few bits

    typedef u32 Lanes __attribute__((vector_size(4 * TABLES)));  // one for each table

    struct Entry {
        u16 tag = 0;
        int16_t counter : 8, useful : 8;
        Entry() : counter(0), useful(0) {}
    };

    // The greatest length whose seventh power fits the series: in integers, so that every host agrees.
    static u32 history_length(u32 table, u32 longest) {
        auto power = [](unsigned __int128 value, u32 exponent) {
            unsigned __int128 result = 1;
            while (exponent--) result *= value;
            return result;
        };
        u32 length = SHORTEST;
        while (power(length + 1, TABLES - 1) <= power(SHORTEST, TABLES - 1 - table) * power(longest, table)) length++;
        return length;
    }

    // Takes the first longer table whose entry is of no use; failing that, ages them all.
    // Returns whether that entry had never been filled, so that with more warming it might have matched.
    bool allocate(u32 first, const Lanes &slots, const Lanes &tags, bool taken) {
        for (u32 table = first; table < TABLES; table++) {
            Entry &entry = entries[slots[table]];
            if (entry.useful) continue;
            entry.counter = taken - 1;
            return !std::exchange(entry.tag, u16(tags[table]));
        }
        for (u32 table = first; table < TABLES; table++) entries[slots[table]].useful--;
        return false;
    }

    // Each fold is its stretch of history, cut into pieces and combined by exclusive or.
    ALWAYS_INLINE void remember(bool taken) {
        head = (head + 1) % HISTORY_RING;
        outcomes[head] = outcomes[head + HISTORY_RING] = taken;
        u32 leaving = 0;
#pragma GCC unroll 8
        for (u32 table = TABLES; table--;) leaving = leaving * 2 + outcomes[head + HISTORY_RING - lengths[table]];
        Lanes fold = (folds * 2 + u32(taken)) ^ (exits & ((Lanes{1, 2, 4, 8, 16, 32, 64, 128} & leaving) != 0));
        folds = (fold ^ fold >> FOLD_BITS) & ~(1u << FOLD_BITS);
    }

    u32 size, index_bits, base_mask, head = 0;
    int trust_alternative = 0;
    Counter *base;
    Entry *entries;
    Novelty novelty;
    u32 lengths[TABLES];
    Lanes firsts = {}, exits = {}, folds = {};
    u8 outcomes[2 * HISTORY_RING] = {};  // twice over, so that looking back never wraps
};

class PluginPredictor {
public:
    // Its size is unknown, so it is taken to be as large as the machine's TAGE would be.
    PluginPredictor(Arena &arena, const branch_config &config, Plugins &plugins)
        : novelty(arena, 8 * config.tage_entries) {
        plugins.load(config.predictor_library, {});
        predict = plugins.hook<decltype(fsa_predict)>("fsa_predict");
        train = plugins.hook<decltype(fsa_train)>("fsa_train");
    }

    ALWAYS_INLINE Verdict resolve(u64 pc, bool taken) {
        bool predicted = predict(pc);
        train(pc, taken);
        history = history * 2 + taken;
        return {predicted != taken, predicted != taken && novelty.note_misprediction(pc, history)};
    }

private:
    Hook<decltype(fsa_predict)> predict;
    Hook<decltype(fsa_train)> train;
    Novelty novelty;
    u8 history = 0;
};
