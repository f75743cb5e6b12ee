#include "cpu/parallel.h"

#include <atomic>
#include <chrono>
#include <exception>
#include <system_error>
#include <thread>
#include <vector>

#include "cpu/binding.h"

namespace mub {

// Null, or what this thread's loops tell of their share that is done. Python keeps it alive.
static thread_local PyObject* listener = nullptr;

void run_chunks(int64_t chunks, int threads, Task task, const void* closure) {
    using Clock = std::chrono::steady_clock;
    constexpr auto signal_period = std::chrono::milliseconds(100);
    // Kept between calls, so that a kernel made of many short loops still answers Ctrl-C.
    thread_local auto last_check = Clock::now();

    std::atomic<int64_t> next{0};
    std::atomic<bool> failed{false};
    std::exception_ptr failure;
    const auto work = [&](int thread) {
        try {
            for (int64_t chunk; !failed && (chunk = next++) < chunks;) {
                task(closure, chunk, thread);
                if (thread == 0 && Clock::now() - last_check > signal_period) {
                    nb::gil_scoped_acquire gil;
                    last_check = Clock::now();
                    if (PyErr_CheckSignals() != 0) throw nb::python_error();
                    if (listener) nb::handle{listener}(double(chunk) / chunks);
                }
            }
        } catch (...) {
            if (!failed.exchange(true)) failure = std::current_exception();
        }
    };

    std::vector<std::thread> others;
    others.reserve(threads);
    try {
        for (int thread = 1; thread < threads && thread < chunks; ++thread)
            others.emplace_back(work, thread);
    } catch (const std::system_error&) {
        // The system refuses more threads: those already running share the chunks.
    }
    work(0);
    for (auto& thread : others) thread.join();
    if (failure) std::rethrow_exception(failure);
}

void yield_thread() { std::this_thread::yield(); }

}  // namespace mub

MUB_BIND(m) {
    m.def("listen_to_loops", [](nb::handle f) { mub::listener = f.is_none() ? nullptr : f.ptr(); }, nb::arg().none());
}
