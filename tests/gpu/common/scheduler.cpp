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

struct Stack {
    char memory[stack_bytes];
    void* resume[5];
};
Stack* idle[max_threads];
unsigned idle_count;

struct Fiber {
    Stack* stack;  // null before the thread starts and after it ends
    State state;
    Dim3 index;
    unsigned mask;
    unsigned long long offered;
} fibers[max_threads];

struct Round {
    Fiber* lanes;
    unsigned size, turn;
} current;

void* scheduler[5];
Fiber* running;
void (*kernel)(void**);
void** kernel_arguments;
const char* fault;
bool backwards, strict, abandoned;
unsigned long blocks_run, barriers, warp_barriers[max_threads / warp];
unsigned long long received[warp];

[[gnu::noinline, noreturn]] void jump(void** target) { __builtin_longjmp(target, 1); }

// Returns the next lane of this round that is ready, if there is one.
Fiber* next_ready() {
    while (current.turn < current.size) {
        const unsigned t = current.turn++;
        Fiber* lane = current.lanes + (backwards ? current.size - 1 - t : t);
        if (lane->state == ready) return lane;
    }
    return nullptr;
}

void run_threads();

// Goes on with this fiber, or with the scheduler if there is none.
[[gnu::noinline, noreturn]] void switch_to(Fiber* fiber) {
    if (!fiber) jump(scheduler);
    running = fiber, threadIdx = fiber->index;
    if (!fiber->stack && idle_count) fiber->stack = idle[--idle_count];
    if (fiber->stack) jump(fiber->stack->resume);
    fiber->stack = static_cast<Stack*>(malloc(sizeof(Stack)));
    static ucontext_t context;
    getcontext(&context);
    context.uc_stack = {};
    context.uc_stack.ss_sp = fiber->stack->memory;
    context.uc_stack.ss_size = stack_bytes;
    makecontext(&context, run_threads, 0);
    setcontext(&context);
    abort();
}

[[gnu::noinline]] void wait_as(State state) {
    running->state = state;
    if (!__builtin_setjmp(running->stack->resume)) switch_to(next_ready());
}

// A thread that ends hands its stack to the next, so threads that never wait need no switch.
void run_threads() {
    for (;;) {
        kernel(kernel_arguments);
        Stack* stack = running->stack;
        running->state = done, running->stack = nullptr;
        Fiber* next = next_ready();
        if (next && !next->stack) {
            running = next, threadIdx = next->index, next->stack = stack;
        } else {
            idle[idle_count++] = stack;
            if (!__builtin_setjmp(stack->resume)) switch_to(next);
        }
    }
}

// Gives each lane that is ready one turn.
[[gnu::noinline]] void run_round(Fiber* lanes, unsigned size) {
    current = {lanes, size, 0};
    if (!__builtin_setjmp(scheduler)) switch_to(next_ready());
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
    if (abandoned) return;
    do run_round(lanes, size);
    while (!abandoned && release(lanes, size));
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
        for (unsigned t = 0; t < threads; ++t) free(fibers[t].stack), fibers[t].stack = nullptr;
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
    return within(running->stack->memory, stack_bytes) || within(received, sizeof received);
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
