// Runs a grid on one host thread, with a fiber for each CUDA thread of a block. A fiber runs until
// it ends or waits, so a missing barrier shows as a wrong answer; the order is reversed on request,
// to show it from either side. A barrier or shuffle that some thread never reaches is an error.
//
// Fibers switch by the compiler's own setjmp, which makes no system call.
#include "scheduler.h"

#include <stdlib.h>
#include <ucontext.h>

#include <initializer_list>

Dim3 threadIdx, blockIdx, blockDim, gridDim;

namespace {

enum State { ready, at_barrier, at_warp_barrier, at_exchange, done };
constexpr unsigned max_threads = 1024, warp = 32;
constexpr unsigned stack_bytes = (1 << 16) + 320;  // no power of two, or the stacks share cache sets

struct Fiber {
    void* resume[5];
    char* stack;
    bool started;
    State state;
    Dim3 index;
    unsigned mask;
    unsigned long long offered;
} fibers[max_threads];

void* scheduler[5];
Fiber* running;
void (*kernel)(void**);
void** kernel_arguments;
const char* fault;
bool backwards, strict, abandoned;
unsigned long blocks_run, barriers, warp_barriers[max_threads / warp];
unsigned long long received[warp];

[[gnu::noinline, noreturn]] void jump(void** target) { __builtin_longjmp(target, 1); }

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
    if (!fiber.stack) fiber.stack = static_cast<char*>(malloc(stack_bytes));
    context.uc_stack = {};
    context.uc_stack.ss_sp = fiber.stack;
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

// Releases each group of a warp's lanes that has met, and returns whether there was one.
bool release(Fiber* lanes, unsigned size) {
    unsigned waiting = 0, ended = size < warp ? ~0u << size : 0;
    for (unsigned lane = 0; lane < size; ++lane) {
        const State state = lanes[lane].state;
        waiting |= unsigned(state == at_warp_barrier || state == at_exchange) << lane;
        ended |= unsigned(state == done) << lane;
    }
    bool any = false;
    while (waiting) {
        const State state = lanes[__builtin_ctz(waiting)].state;
        const unsigned mask = lanes[__builtin_ctz(waiting)].mask;
        unsigned met = 0;
        for (unsigned lane = 0; lane < size; ++lane)
            met |= unsigned(lanes[lane].state == state && lanes[lane].mask == mask) << lane;
        waiting &= ~met;
        if (met != (strict ? mask : mask & ~ended)) continue;
        warp_barriers[(lanes - fibers) / warp] += state == at_warp_barrier;
        for (unsigned lane = 0; lane < warp; ++lane) {
            if (mask >> lane & 1) received[lane] = met >> lane & 1 ? lanes[lane].offered : 0;
            if (met >> lane & 1) lanes[lane].state = ready;
        }
        any = true;
    }
    return any;
}

// Runs a warp until each of its lanes has ended, or waits for a thread that is not ready.
void run_warp(Fiber* lanes, unsigned size) {
    do {
        for (unsigned t = 0; t < size && !abandoned; ++t) {
            Fiber& fiber = lanes[backwards ? size - 1 - t : t];
            if (fiber.state == ready) run(fiber);
        }
    } while (!abandoned && release(lanes, size));
}

void run_block(unsigned threads) {
    const unsigned warps = (threads + warp - 1) / warp;
    for (unsigned t = 0; t < threads; ++t) fibers[t].state = ready;
    for (;; ++barriers) {
        for (unsigned w = 0; w < warps; ++w) {
            const unsigned first = warp * (backwards ? warps - 1 - w : w);
            run_warp(fibers + first, threads - first < warp ? threads - first : warp);
        }
        unsigned ended = 0, met = 0;
        for (unsigned t = 0; t < threads; ++t) {
            ended += fibers[t].state == done;
            if (fibers[t].state == at_barrier) ++met, fibers[t].state = ready;
        }
        if (ended == threads) return;
        if (!abandoned && met + (strict ? 0 : ended) == threads) continue;
        if (!abandoned) fault = "some threads wait at a barrier or shuffle that others never reach";
        for (unsigned t = 0; t < threads; ++t) fibers[t].started = false;
        return;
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
    return within(running->stack, stack_bytes) || within(received, sizeof received);
}

void shim::fail(const char* what) { fault = what; }

void shim::abandon(const char* what) {
    fault = what, abandoned = true;
    jump(scheduler);
}

void shim::sync_block() { wait_as(at_barrier); }

void shim::sync_warp(unsigned mask) {
    running->mask = mask;
    wait_as(at_warp_barrier);
}

const unsigned long long* shim::exchange(unsigned mask, unsigned long long offered) {
    running->mask = mask, running->offered = offered;
    wait_as(at_exchange);
    return received;
}

const char* run_grid(void (*call)(void**), void** arguments, const unsigned* shape,
                     int run_backwards, int run_strictly) {
    kernel = call, kernel_arguments = arguments;
    backwards = run_backwards, strict = run_strictly;
    fault = nullptr, abandoned = false;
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
        run_block(threads);
        ++blocks_run;
    }
    return fault;
}
