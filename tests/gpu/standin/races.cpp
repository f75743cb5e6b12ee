// Finds two threads that touch one address, unordered, where one writes and they are not both atomic.
//
// The kernels are compiled with -fsanitize=thread, which calls the functions below on every access.
// ThreadSanitizer's own library is not linked: it knows neither fibers nor CUDA's barriers. Within
// a block, __syncthreads orders all threads and __syncwarp those of a warp. Nothing orders blocks.
// An address remembers its last writer and its last two readers.
#include <unordered_map>
#include <vector>

#include "cuda_shim.h"

namespace {

struct Range {
    const char *first, *end;
    bool written;
};
struct Access {
    bool made, atomic;
    shim::Position by;
};
struct History {
    Access write, reads[2];
};

std::vector<Range> arrays;
std::unordered_map<const char*, History> histories;

// Each block has shared memory of its own, though here they all use the same.
bool unordered(const Access& earlier, const shim::Position& now, bool shared) {
    const shim::Position& then = earlier.by;
    if (!earlier.made) return false;
    if (then.block != now.block) return !shared;
    if (then.thread == now.thread || then.barriers != now.barriers) return false;
    return then.thread / 32 != now.thread / 32 || then.warp_barriers == now.warp_barriers;
}

void touch(const void* address, size_t size, bool writes, bool atomic = false) {
    const char* first = static_cast<const char*>(address);
    bool shared = true, written = false;  // by any parameter, as two may name one array
    for (const Range& array : arrays) {
        if (first < array.first || first >= array.end) continue;
        shared = false, written |= array.written;
    }
    if (shared ? shim::is_private(address) : !written) return;
    const Access now{true, atomic, shim::position()};
    for (const char* at = first; at < first + size; at += size < 4 ? 1 : 4) {
        History& past = histories[at];
        bool race = unordered(past.write, now.by, shared) && !(atomic && past.write.atomic);
        for (const Access& read : past.reads) race |= writes && unordered(read, now.by, shared);
        if (race) shim::fail("a race: two threads touch one address, and one of them writes");
        if (writes) {
            past.write = now;
        } else {
            const shim::Position& last = past.reads[0].by;
            if (last.block != now.by.block || last.thread != now.by.thread) past.reads[1] = past.reads[0];
            past.reads[0] = now;
        }
    }
}

}  // namespace

void shim::touch_atomically(const void* address, size_t size) {
    if (!arrays.empty()) touch(address, size, true, true);
}

// Each array of a launch is named before it, and all are forgotten after it.
extern "C" void watch(const char* first, size_t size, int written) {
    arrays.push_back({first, first + size, written != 0});
}
// A new map, since clearing one takes as long as its largest launch needed buckets.
extern "C" void forget() { arrays.clear(), histories = decltype(histories)(); }

extern "C" {
void __tsan_init() {}
void __tsan_func_entry(void*) {}
void __tsan_func_exit() {}
void __tsan_read_range(void* address, size_t size) { touch(address, size, false); }
void __tsan_write_range(void* address, size_t size) { touch(address, size, true); }
#define HOOKS(size)                                                    \
    void __tsan_read##size(void* address) { touch(address, size, false); } \
    void __tsan_write##size(void* address) { touch(address, size, true); }
HOOKS(1) HOOKS(2) HOOKS(4) HOOKS(8) HOOKS(16)

// UBSan's instrumentation calls these, and its library is not linked either.
#define UNDEFINED(what) void __ubsan_handle_##what() { shim::abandon("undefined behaviour: " #what); }
UNDEFINED(add_overflow) UNDEFINED(sub_overflow) UNDEFINED(mul_overflow) UNDEFINED(negate_overflow)
UNDEFINED(divrem_overflow) UNDEFINED(shift_out_of_bounds) UNDEFINED(out_of_bounds)
}
