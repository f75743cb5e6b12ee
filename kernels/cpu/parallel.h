// The one parallel loop. Threads are started for each call and joined before it returns, so there
// is no pool to break across fork() and no state shared between concurrent callers.
#pragma once

#include <cstdint>

namespace mub {

using Task = void (*)(const void* closure, int64_t chunk, int thread);

// Call without the GIL. Chunks are handed out in order to at most `threads` threads. Between its
// chunks the caller's thread checks for Ctrl-C, so a chunk should take milliseconds. The first
// exception from any chunk stops the loop and is rethrown.
void run_chunks(int64_t chunks, int threads, Task task, const void* closure);

// Lets another thread have this one's core, within a chunk that waits for an earlier one.
void yield_thread();

// body(chunk, thread), with thread < threads.
template <class Body>
static inline void parallel_for(int64_t chunks, int threads, const Body& body) {
    const Task task = [](const void* closure, int64_t chunk, int thread) {
        (*static_cast<const Body*>(closure))(chunk, thread);
    };
    run_chunks(chunks, threads, task, &body);
}

}  // namespace mub
