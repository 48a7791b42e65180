// The checked mode of emulate_cuda.h. The compiler instruments the kernels as for ThreadSanitizer and
// UndefinedBehaviorSanitizer, and these functions take the place of their libraries. So the checks know CUDA's rule
// that nothing orders the blocks of a launch, and a fault ends the launch instead of the process.
#include <cstdint>
#include <cstring>

#define UNCHECKED __attribute__((no_sanitize("thread", "undefined", "float-cast-overflow")))

namespace checks {
constexpr uintptr_t WORD = 4;  // bytes

// The first block that read a word and the block that wrote it, counted from 1. Blocks run one after the other, so
// if any other block has read the word, then the first reader is another block.
struct Users {
    unsigned reader;
    unsigned writer;
    unsigned last_reader;
};

// The launch's distinct bytes, for the meter. `repeated` has a word once for each block that reads it after the first.
// A block that reads what it has written itself finds it in its cache.
static struct { uint64_t read, written, repeated; } traffic;

// The memory of one argument, as `_checks.py` lays it out. A word of two arguments is recorded under the first.
struct Watched {
    uintptr_t start;
    uintptr_t bytes;
    Users* users;
};

static const Watched* watched;
static int watched_count;
static char message[200];

// Most accesses are to stacks and to shared memory. A table of the pages that may be watched dismisses them quickly.
constexpr uintptr_t PAGE = 4096;
constexpr uintptr_t PAGE_SLOTS = 1 << 14;
static bool may_be_watched[PAGE_SLOTS];

// Ends the launch. The thread is never resumed, so it does not make the faulty access.
UNCHECKED static void stop() {
    emulation::fault = message;
    __syncthreads();
}

UNCHECKED static void race(const char* verb, int argument, uintptr_t byte, unsigned other, const char* other_verb) {
    snprintf(message, sizeof message, "a race between blocks: block %u %s byte %zu of argument %d, which block %u %s",
             blockIdx.x, verb, size_t(byte), argument, other - 1, other_verb);
    stop();
}

UNCHECKED __attribute__((noinline)) static void record(const void* address, uintptr_t bytes, bool writes) {
    for (int argument = 0; argument < watched_count; ++argument) {
        const uintptr_t first = uintptr_t(address) - watched[argument].start;
        if (first >= watched[argument].bytes) continue;
        const unsigned block = blockIdx.x + 1;
        for (uintptr_t byte = first; byte < first + bytes && byte < watched[argument].bytes; byte += WORD) {
            Users& users = watched[argument].users[byte / WORD];
            if (users.writer && users.writer != block)
                race(writes ? "writes" : "reads", argument, byte, users.writer, "writes");
            if (writes && users.reader && users.reader != block) race("writes", argument, byte, users.reader, "reads");
            if (writes) {
                if (!users.writer) traffic.written += WORD;
                users.writer = block;
            } else if (!users.writer && users.last_reader != block) {
                (users.reader ? traffic.repeated : traffic.read) += WORD;
                if (!users.reader) users.reader = block;
                users.last_reader = block;
            }
        }
        return;
    }
}

UNCHECKED static inline void note(const void* address, uintptr_t bytes, bool writes) {
    if (may_be_watched[uintptr_t(address) / PAGE % PAGE_SLOTS]) record(address, bytes, writes);
}

// What the compiler tells each handler of UndefinedBehaviorSanitizer begins with this.
struct Place {
    const char* file;
    unsigned line;
};

UNCHECKED static void report(const void* data, const char* fault) {
    const Place* place = static_cast<const Place*>(data);
    snprintf(message, sizeof message, "%s:%u: %s", place->file, place->line, fault);
    stop();
}
}  // namespace checks

#define HOOK extern "C" UNCHECKED void

__attribute__((visibility("hidden"))) uint64_t counted_flops;  // by the instructions that `_counting.py` inserts

HOOK get_counts(uint64_t* counts) {
    counts[0] = checks::traffic.read;
    counts[1] = checks::traffic.written;
    counts[2] = checks::traffic.repeated;
    counts[3] = counted_flops;
}

HOOK watch(const checks::Watched* arguments, int count) {
    using namespace checks;
    watched = arguments;
    watched_count = count;
    traffic = {};
    counted_flops = 0;
    memset(may_be_watched, 0, sizeof may_be_watched);
    for (const Watched* own = arguments; own < arguments + count; ++own)
        for (uintptr_t page = own->start / PAGE; page * PAGE < own->start + own->bytes; ++page)
            may_be_watched[page % PAGE_SLOTS] = true;
}

#define ACCESS_HOOKS(bytes) \
    HOOK __tsan_read##bytes(void* address) { checks::note(address, bytes, false); } \
    HOOK __tsan_write##bytes(void* address) { checks::note(address, bytes, true); }

ACCESS_HOOKS(1)
ACCESS_HOOKS(2)
ACCESS_HOOKS(4)
ACCESS_HOOKS(8)
ACCESS_HOOKS(16)
HOOK __tsan_read_range(void* address, long bytes) { checks::note(address, bytes, false); }
HOOK __tsan_write_range(void* address, long bytes) { checks::note(address, bytes, true); }
HOOK __tsan_vptr_update(void*, void*) {}
HOOK __tsan_init() {}

HOOK __ubsan_handle_add_overflow(void* data, void*, void*) { checks::report(data, "integer overflow in a sum"); }
HOOK __ubsan_handle_sub_overflow(void* data, void*, void*) { checks::report(data, "integer overflow in a difference"); }
HOOK __ubsan_handle_mul_overflow(void* data, void*, void*) { checks::report(data, "integer overflow in a product"); }
HOOK __ubsan_handle_negate_overflow(void* data, void*) { checks::report(data, "integer overflow in a negation"); }
HOOK __ubsan_handle_divrem_overflow(void* data, void*, void*) { checks::report(data, "integer overflow in a quotient"); }
HOOK __ubsan_handle_shift_out_of_bounds(void* data, void*, void*) { checks::report(data, "integer overflow in a shift"); }
HOOK __ubsan_handle_type_mismatch_v1(void* data, void*) { checks::report(data, "a misaligned access"); }
