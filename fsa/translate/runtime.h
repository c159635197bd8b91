// Entry to and exit from translated code.
#ifndef FSA_RUNTIME_H
#define FSA_RUNTIME_H

#include "fsa_trace.h"

// cffi: begin
enum fsa_exit {
    FSA_EXIT_BUDGET,         // before a block that would pass the limit
    FSA_EXIT_TRAP,           // after a block that ends in an instruction for the kernel
    FSA_EXIT_ARMED,          // before a block that the recorder is waiting for
    FSA_EXIT_STALE,          // before a block whose guest code has changed
    FSA_EXIT_DIRECT_MISS,    // a branch to code that has no translation
    FSA_EXIT_INDIRECT_MISS,  // a target that the jump table lacks
    FSA_EXIT_FAULT,          // registers are the host's, in the middle of a block
    FSA_EXIT_PAUSE,          // the trace has passed `pause_at`
    FSA_EXIT_EVENTS          // the recording's events need Python
};

struct fsa_fault {
    uint64_t signal, code, address, trap_number, error_code, host_rip;
};

// At layout.CONTEXT. The guest's R11 stays here while the host's R11 holds `counter`.
struct fsa_context {
    uint64_t registers[19];
    uint64_t position;
    int64_t counter;  // negative until the limit: instructions when counting, trace bytes when tracing
    int64_t parked_counter;  // while an instruction uses the guest's R11
    uint64_t spills[3];
    uint64_t target;     // of the indirect branch in flight, or of the miss
    uint64_t exit_code;  // enum fsa_exit in the low 3 bits, then a block's id or a stub's offset
    uint64_t exit_routine, host_stack, entry, xsave_mask, gs_base;
    struct fsa_fault fault;
    uint32_t ran_xsave;
    uint8_t xsave_requests[256];  // a guest's XSAVE mask, cut to the components that it was told of
};

enum { FSA_VOLATILE = 1, FSA_ENDS_IN_SYSCALL = 2 };

struct fsa_block {
    uint64_t address, entry;
    uint32_t size, instructions, words, flags;
};

struct fsa_sink {
    uint64_t (*consume)(void *context, const uint64_t *words, size_t count);
    void *context;
};

struct fsa_form {
    struct fsa_block *blocks;
    uint64_t dispatch;  // host code that enters at `target`, through the jump table
    int is_tracing;
    int sink_count;
    struct fsa_sink *sinks;
    uint64_t pause_at;
    uint64_t *trace_start;  // of the records that a fault has left unconsumed
};

int fsa_install(void);

// Runs from the host address `entry`, or from RIP if that is 0, and stops before a block that has a check
// and ends beyond `limit`. Every tracing block has a check.
int fsa_run(struct fsa_form *form, uint64_t entry, uint64_t limit);

void fsa_consume(struct fsa_form *form, const uint64_t *end);

// What the `syscall` instruction itself does to RCX and R11.
void fsa_finish_syscall(void);
// cffi: end

#define FSA_CONTEXT 0x60000
#define CONTEXT ((struct fsa_context *)FSA_CONTEXT)
#define FSA_XSAVE (FSA_CONTEXT + 0x400)
#define FSA_TRACE_END 0x70000
#define FSA_TRACE_WORDS 4096

enum { RAX, RCX, R11 = 11, RIP = 16, RFLAGS, FS_BASE };

static inline void keep_user_flags(void) { CONTEXT->registers[RFLAGS] = (CONTEXT->registers[RFLAGS] & 0x240CD5) | 0x202; }

static inline void finish_syscall(void) {
    CONTEXT->registers[RCX] = CONTEXT->registers[RIP];
    CONTEXT->registers[R11] = CONTEXT->registers[RFLAGS];
}

#define FSA_TEXT_(value) #value
#define FSA_TEXT(value) FSA_TEXT_(value)
// For assembly that moves the guest's registers. `take_flags` needs a stack, and leaves flags fit for C.
#define FSA_REGISTER_MACROS                                                                    \
    ".set context_registers, " FSA_TEXT(FSA_CONTEXT) "\n"                                      \
    ".set context_flags, context_registers + 17 * 8\n"                                         \
    ".macro each_register step, r11_place:vararg\n"                                            \
    "  .set slot, context_registers\n"                                                         \
    "  .irp name, rax, rcx, rdx, rbx, rsp, rbp, rsi, rdi, r8, r9, r10, r11, r12, r13, r14, r15\n" \
    "    .ifc \\name, r11\n"                                                                   \
    "      \\step \\name, \\r11_place\n"                                                       \
    "    .else\n"                                                                              \
    "      \\step \\name, slot\n"                                                              \
    "    .endif\n"                                                                             \
    "    .set slot, slot + 8\n"                                                                \
    "  .endr\n"                                                                                \
    ".endm\n"                                                                                  \
    ".macro load name, place:vararg\n  mov \\place, %\\name\n.endm\n"                          \
    ".macro store name, place:vararg\n  mov %\\name, \\place\n.endm\n"                         \
    ".macro take_flags\n  pushfq\n  popq context_flags\n  pushq $0x202\n  popfq\n.endm\n"

#endif
