// Progress and Ctrl-C within a long kernel, whose steps may be of any size.
//
// Each thread adds up its own work, in rough nanoseconds, and shares it about every millisecond.
// The caller's thread, number 0, then looks at the clock, and every 0.1 s takes the GIL to look for
// signals and to report. If that raises, the other threads are told to stop.
#pragma once

#include <atomic>
#include <chrono>
#include <thread>
#include <vector>

#include "cpu/binding.h"
#include "cpu/parallel.h"

namespace mub {

class Pulse {
  public:
    std::atomic<bool> stopped{false};

    // `report` is None, or takes the share of the `total` work that is done.
    explicit Pulse(int threads, nb::handle report = nb::handle(), double total = 0)
        : own(threads), report(report), total(total) {}

    // Returns whether to go on. Call it without the GIL.
    bool advance(int thread, double work) {
        if ((own[thread].work += work) > 1e6) share(thread);
        return !stopped.load(std::memory_order_relaxed);
    }

    // Waits for other threads to make `ready` true, and returns whether to go on.
    template <class Ready>
    bool wait(int thread, const Ready& ready) {
        for (int tries = 0; !ready(); ++tries) {
            if (stopped) return false;
            if (tries < 1000) std::this_thread::yield();
            else share(thread), std::this_thread::sleep_for(std::chrono::microseconds(50));
        }
        return true;
    }

    // A parallel_for whose chunks may wait for earlier ones. An exception ends all waiting.
    // After its last chunk, the caller's thread goes on looking for signals until all have ended.
    template <class Body>
    void in_parallel(int64_t chunks, const Body& body) {
        std::atomic<int64_t> begun{0}, ended{0};
        parallel_for(chunks, int(own.size()), [&](int64_t chunk, int thread) {
            try {
                ++begun;
                if (!stopped) body(chunk, thread);
                ++ended;
                if (thread == 0 && begun == chunks) wait(0, [&] { return ended == chunks; });
            } catch (...) {
                stopped = true;
                throw;
            }
        });
    }

  private:
    using Clock = std::chrono::steady_clock;
    struct alignas(64) Own {
        double work = 0;
    };
    std::vector<Own> own;
    std::atomic<int64_t> done{0};
    nb::handle report;
    double total;
    Clock::time_point last = Clock::now();

    __attribute__((noinline)) void share(int thread) {
        done += int64_t(own[thread].work), own[thread].work = 0;
        if (thread || Clock::now() - last < std::chrono::milliseconds(100)) return;
        nb::gil_scoped_acquire gil;
        last = Clock::now();
        try {
            if (PyErr_CheckSignals() != 0) throw nb::python_error();
            if (report.is_valid() && !report.is_none()) report(done < total ? done / total : 1.0);
        } catch (...) {
            stopped = true;
            throw;
        }
    }
};

}  // namespace mub
