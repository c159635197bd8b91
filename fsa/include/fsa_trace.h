// The trace that translated code writes, for the native code that consumes it.
//
// A trace is a run of 64-bit words. Each executed block adds one record: its id, then the words from
// which its addresses follow. Records of one block all have the same length. A branch's outcome is
// the address of the next record's block. fsa/translate/trace.py describes blocks and accesses.
#ifndef FSA_TRACE_H
#define FSA_TRACE_H

#include <stddef.h>
#include <stdint.h>

// Records are padded to keep this, so that a limit in words bounds the instructions.
#define FSA_MOST_INSTRUCTIONS_PER_WORD 8

// Consumes `count` words, always whole records, and returns the number of instructions in them.
// It may borrow the word after them.
typedef uint64_t (*fsa_consumer)(void *context, const uint64_t *words, size_t count);

#endif
