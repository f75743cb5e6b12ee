// Runs a grid on one host thread, with a fiber for each CUDA thread of a block. A fiber runs until
// it ends or waits, so a missing barrier shows as a wrong answer; the order is reversed on request,
// to show it from either side. A barrier or shuffle that some thread never reaches is an error.
//
// Fibers switch by the compiler's own setjmp, which makes no system call and which the sanitizers
// leave alone. This file is never built with them.
#include <stdlib.h>
#include <ucontext.h>

#include <initializer_list>

#include "cuda_shim.h"

Dim3 threadIdx, blockIdx, blockDim, gridDim;

namespace {

enum State { ready, at_barrier, at_warp_barrier, at_shuffle, done };
constexpr unsigned max_threads = 1024, warp = 32, stack_bytes = 1 << 16;

struct Fiber {
    void* resume[5];
    char* stack;
    bool started;
    State state;
    Dim3 index;
    unsigned long long offered, received;
    unsigned delta;
} fibers[max_threads];

void* scheduler[5];
Fiber* running;
void (*kernel)(void**);
void** kernel_arguments;
const char* fault;
unsigned long blocks_run, barriers, warp_barriers[max_threads / warp];

[[gnu::noinline]] void jump(void** target) { __builtin_longjmp(target, 1); }

[[gnu::noinline]] void wait_as(State state) {
    running->state = state;
    if (!__builtin_setjmp(running->resume)) jump(scheduler);
}

void fiber_main() {
    for (;;) {
        kernel(kernel_arguments);
        wait_as(done);
    }
}

[[gnu::noinline]] void start(Fiber& fiber) {
    static ucontext_t context;
    getcontext(&context);
    context.uc_stack = {};
    context.uc_stack.ss_sp = fiber.stack = static_cast<char*>(malloc(stack_bytes));
    context.uc_stack.ss_size = stack_bytes;
    makecontext(&context, fiber_main, 0);
    fiber.started = true;
    setcontext(&context);
}

[[gnu::noinline]] void run(Fiber& fiber) {
    running = &fiber;
    threadIdx = fiber.index;
    if (__builtin_setjmp(scheduler)) return;
    if (!fiber.started) start(fiber);
    jump(fiber.resume);
}

unsigned count(unsigned first, unsigned last, State state) {
    unsigned found = 0;
    for (unsigned t = first; t < last; ++t) found += fibers[t].state == state;
    return found;
}

bool release_warps(unsigned threads) {
    bool any = false;
    for (unsigned first = 0; first + warp <= threads; first += warp) {
        const bool barrier = count(first, first + warp, at_warp_barrier) == warp;
        if (!barrier && count(first, first + warp, at_shuffle) < warp) continue;
        warp_barriers[first / warp] += barrier;
        for (unsigned lane = 0; lane < warp; ++lane) {
            Fiber& fiber = fibers[first + lane];
            const unsigned from = lane + fiber.delta < warp ? lane + fiber.delta : lane;
            fiber.received = fibers[first + from].offered;
            fiber.state = ready;
        }
        any = true;
    }
    return any;
}

void run_block(unsigned threads, bool backwards) {
    for (unsigned t = 0; t < threads; ++t) fibers[t].state = ready;
    for (;;) {
        for (unsigned t = 0; t < threads; ++t) {
            Fiber& fiber = fibers[backwards ? threads - 1 - t : t];
            if (fiber.state == ready) run(fiber);
        }
        if (count(0, threads, done) == threads) return;
        if (count(0, threads, at_barrier) == threads) {
            ++barriers;
            for (unsigned t = 0; t < threads; ++t) fibers[t].state = ready;
        } else if (!release_warps(threads)) {
            fault = "some threads wait at a barrier or shuffle that others never reach";
            for (unsigned t = 0; t < threads; ++t) fibers[t].started = false;
            return;
        }
    }
}

}  // namespace

shim::Position shim::position() {
    const unsigned long thread = running - fibers;
    return {blocks_run, thread, barriers, warp_barriers[thread / warp]};
}

bool shim::is_private(const void* address) {
    const auto within = [=](const void* first, size_t size) {
        return size_t(address) - size_t(first) < size;
    };
    for (const Dim3* index : {&threadIdx, &blockIdx, &blockDim, &gridDim})
        if (within(index, sizeof *index)) return true;
    return within(running->stack, stack_bytes);
}

void shim::fail(const char* what) { fault = what; }

void __syncthreads() { wait_as(at_barrier); }
void __syncwarp() { wait_as(at_warp_barrier); }

unsigned long long __shfl_down_sync(unsigned mask, unsigned long long value, unsigned delta) {
    if (mask != ~0u) fault = "only shuffles of a whole warp are modelled";
    running->offered = value;
    running->delta = delta;
    wait_as(at_shuffle);
    return running->received;
}

double __shfl_down_sync(unsigned mask, double value, unsigned delta) {
    const auto bits = __shfl_down_sync(mask, (unsigned long long)__double_as_longlong(value), delta);
    memcpy(&value, &bits, sizeof value);
    return value;
}

// Returns what went wrong, or null.
extern "C" const char* run_grid(void (*call)(void**), void** arguments, const unsigned* shape,
                                int backwards) {
    kernel = call;
    kernel_arguments = arguments;
    fault = nullptr;
    gridDim = {shape[0], shape[1], shape[2]};
    blockDim = {shape[3], shape[4], shape[5]};
    auto index = [](unsigned long i, Dim3 of) {
        return Dim3{unsigned(i % of.x), unsigned(i / of.x % of.y), unsigned(i / of.x / of.y)};
    };
    const unsigned threads = blockDim.x * blockDim.y * blockDim.z;
    for (unsigned t = 0; t < threads; ++t) fibers[t].index = index(t, blockDim);
    const unsigned long blocks = 1ul * gridDim.x * gridDim.y * gridDim.z;
    for (unsigned long b = 0; b < blocks && !fault; ++b) {
        blockIdx = index(backwards ? blocks - 1 - b : b, gridDim);
        run_block(threads, backwards);
        ++blocks_run;
    }
    return fault;
}
