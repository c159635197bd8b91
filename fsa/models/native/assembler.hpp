// The few x86-64 instructions that compiled warming needs, named so that the emitters' code reads as assembly.
#pragma once

#include "base.hpp"

namespace x86 {

enum Gpr : u8 { RAX, RCX, RDX, RBX, RSP, RBP, RSI, RDI, R8, R9, R10, R11, R12, R13, R14, R15, NO_INDEX = RSP };
enum Condition : u8 { BELOW = 2, NOT_BELOW, EQUAL, NOT_EQUAL, SIGN = 8 };
enum Arithmetic : u8 { ADD, OR, AND = 4, SUB, XOR, CMP };
enum Width : bool { DWORD, QWORD };

struct Memory {
    Gpr base;
    int32_t displacement = 0;
    Gpr index = NO_INDEX;
    u8 scale = 1;
};

inline bool fits_32(int64_t value) { return value == int32_t(value); }

class Assembler {
public:
    u8 *here = nullptr;

    void load(Width width, Gpr to, Memory from) { encode(width, 0x8B, to, from); }
    void load_byte(Gpr to, Memory from) { encode(DWORD, 0x0FB6, to, from); }
    void load_word(Gpr to, Memory from) { encode(DWORD, 0x0FB7, to, from); }
    void load_signed_word(Gpr to, Memory from) { encode(DWORD, 0x0FBF, to, from); }
    void load_al(Memory from) { encode(DWORD, 0x8A, RAX, from); }
    void store(Width width, Memory to, Gpr from) { encode(width, 0x89, from, to); }
    void store_byte(Memory to, Gpr from) { encode(DWORD, 0x88, from, to); }  // of RAX to RBX
    void set_true(Memory to) { encode(DWORD, 0xC6, 0, to), put(true); }
    void lea(Width width, Gpr to, Memory from) { encode(width, 0x8D, to, from); }
    void move(Gpr to, Gpr from) { encode(QWORD, 0x8B, to, from); }
    void move_if(Condition condition, Gpr to, Gpr from) { encode(QWORD, 0x0F40 | condition, to, from); }

    void move_value(Gpr to, u64 value) {
        prefix(Width(value >> 32 != 0), 0, 0, to);
        put(u8(0xB8 | (to & 7)));
        value >> 32 ? put(value) : put(u32(value));
    }

    template <class Operand> void compute(Arithmetic what, Width width, Gpr to, Operand from) {
        encode(width, what << 3 | 3, to, from);
    }

    template <class Operand> void compute_value(Arithmetic what, Width width, Operand to, int32_t value) {
        if (value == int8_t(value)) encode(width, 0x83, what, to), put(u8(value));
        else encode(width, 0x81, what, to), put(value);
    }

    void shift_left(Gpr to, u8 bits) { encode(DWORD, 0xC1, 4, to), put(bits); }
    void increment(Gpr to) { encode(DWORD, 0xFF, 0, to); }
    template <class Operand> void test(Gpr left, Operand right) { encode(DWORD, 0x85, left, right); }

    void extract_bits(Gpr to, Gpr from, Gpr field) {  // bextr
        put(u32((0xF780E2C4 ^ (to >> 3 << 15 | from >> 3 << 13)) | (~field & 15) << 19));
        put(u8(0xC0 | (to & 7) << 3 | (from & 7)));
    }

    // Each returns the end of its displacement, for `retarget`.
    u8 *jump_if(Condition condition, const u8 *target) {
        return put(u16(0x800F | condition << 8)), displacement(target);
    }
    u8 *jump(const u8 *target) { return put(u8(0xE9)), displacement(target); }
    void call(const u8 *target) { put(u8(0xE8)), displacement(target); }
    void call(Gpr target) { encode(DWORD, 0xFF, 2, target); }
    void jump(Gpr target) { encode(DWORD, 0xFF, 4, target); }
    void push(Gpr from) { prefix(DWORD, 0, 0, from), put(u8(0x50 | (from & 7))); }
    void pop(Gpr to) { prefix(DWORD, 0, 0, to), put(u8(0x58 | (to & 7))); }
    void ret() { put(u8(0xC3)); }

    static void retarget(u8 *end, const u8 *target) {
        int32_t distance = target - end;
        memcpy(end - 4, &distance, 4);
    }

private:
    template <class T> void put(T value) {
        memcpy(here, &value, sizeof value);
        here += sizeof value;
    }

    u8 *displacement(const u8 *target) { return retarget(here += 4, target), here; }

    void prefix(Width width, u8 reg, u8 index, u8 base) {
        if (u8 rex = width << 3 | reg >> 3 << 2 | index >> 3 << 1 | base >> 3) put(u8(0x40 | rex));
    }

    void opcode(u32 code) { code >> 8 ? put(u16(code << 8 | code >> 8)) : put(u8(code)); }

    void encode(Width width, u32 code, u8 reg, Gpr operand) {
        prefix(width, reg, 0, operand);
        opcode(code);
        put(u8(0xC0 | (reg & 7) << 3 | (operand & 7)));
    }

    void encode(Width width, u32 code, u8 reg, Memory operand) {
        bool is_near = operand.displacement == int8_t(operand.displacement);
        bool is_bare = !operand.displacement && (operand.base & 7) != RBP;
        bool has_sib = operand.index != NO_INDEX || (operand.base & 7) == RSP;
        prefix(width, reg, operand.index, operand.base);
        opcode(code);
        put(u8((is_bare ? 0 : is_near ? 0x40 : 0x80) | (reg & 7) << 3 | (has_sib ? RSP : operand.base & 7)));
        if (has_sib) put(u8(log2_floor(operand.scale) << 6 | (operand.index & 7) << 3 | (operand.base & 7)));
        if (!is_bare) is_near ? put(u8(operand.displacement)) : put(operand.displacement);
    }
};

}  // namespace x86
