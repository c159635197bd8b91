// Where a line lies in DRAM.
#pragma once

#include "base.hpp"

// Consecutive lines alternate among the channels, and then fill a row. Rows are hashed over the banks.
struct DramMap {
    u32 channels, banks, row_shift;

    explicit DramMap(const memory_config &memory)
        : channels(memory.channels), banks(memory.banks), row_shift(log2_floor(memory.row_size / memory.line_size)) {}

    struct Place {
        u32 channel, bank;  // the bank is counted across all channels
        u64 row;
    };

    ALWAYS_INLINE Place place(u64 line) const {
        u64 in_channel = channels == 1 ? line : line / channels, row = in_channel >> row_shift;
        u32 channel = line - in_channel * channels;
        return {channel, u32(channel * banks + (u64(scramble(row ^ scramble(row))) * banks >> 32)), row};
    }
};
