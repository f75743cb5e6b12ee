// What a CUDA thread can ask of scheduler.cpp.
#pragma once

struct Dim3 {
    unsigned x, y, z;
};
extern Dim3 threadIdx, blockIdx, blockDim, gridDim;

namespace shim {

// The running thread, and how many barriers its block and its warp have passed.
struct Position {
    unsigned long block, thread, barriers, warp_barriers;
};
Position position();
bool is_private(const void* address);  // the running thread's stack, or its indices

void fail(const char* fault);                  // the block runs to its end
[[noreturn]] void abandon(const char* fault);  // it stops here

void sync_block();
void sync_warp(unsigned mask);
// Waits for the lanes in `mask`, and returns what each of them offered. One that has ended offers 0.
const unsigned long long* exchange(unsigned mask, unsigned long long offered);

}  // namespace shim

// Returns what went wrong, or null. `shape` is the grid's and then the block's. CUDA lets a thread
// end while others wait for it, and `strict` does not.
extern "C" const char* run_grid(void (*call)(void**), void** arguments, const unsigned* shape,
                                int backwards, int strict);
