// As much of CUDA as lets the kernels compile for the host, unchanged. common/scheduler.cpp runs them.
#pragma once

#include <math.h>
#include <stdio.h>
#include <string.h>

#include <type_traits>
#include <utility>

#include "scheduler.h"

#define __CUDACC__
#define __global__
#define __device__
#define __forceinline__ inline
#define __shared__ static

inline int __popcll(unsigned long long x) { return __builtin_popcountll(x); }
inline int __ffsll(long long x) { return __builtin_ffsll(x); }
inline void sincospi(double x, double* s, double* c) { *s = sin(M_PI * x), *c = cos(M_PI * x); }
inline long long __double_as_longlong(double x) {
    long long bits;
    memcpy(&bits, &x, sizeof x);
    return bits;
}

namespace shim {

// The value that another lane of the warp gives. Beyond the warp, that is the thread's own.
template <class T>
T from_lane(unsigned mask, T value, unsigned long lane) {
    unsigned long long bits = 0;
    memcpy(&bits, &value, sizeof value);
    const unsigned long long* all = exchange(mask, bits);
    if (lane < 32) bits = all[lane];
    memcpy(&value, &bits, sizeof value);
    return value;
}
[[gnu::no_sanitize_thread]] inline unsigned votes(unsigned mask, bool vote) {
    const unsigned long long* all = exchange(mask, vote);
    unsigned bits = 0;
    for (int lane = 0; lane < 32; ++lane) bits |= unsigned(all[lane]) << lane;
    return bits;
}
inline unsigned long lane() { return position().thread % 32; }

void touch_atomically(const void* address, size_t size);  // in races.cpp

// One thread runs at a time.
template <class T, class Change>
[[gnu::no_sanitize_thread]] T atomically(T* address, Change change) {
    touch_atomically(address, sizeof(T));
    const T old = *address;
    *address = change(old);
    return old;
}

}  // namespace shim

inline void __syncthreads() { shim::sync_block(); }
inline void __syncwarp(unsigned mask = ~0u) { shim::sync_warp(mask); }
template <class T>
T __shfl_down_sync(unsigned mask, T value, unsigned delta) { return shim::from_lane(mask, value, shim::lane() + delta); }
inline unsigned __ballot_sync(unsigned mask, bool vote) { return shim::votes(mask, vote); }

template <class T>
T atomicAdd(T* address, T value) { return shim::atomically(address, [=](T x) { return x + value; }); }
template <class T>
T atomicOr(T* address, T value) { return shim::atomically(address, [=](T x) { return x | value; }); }
template <class T>
T atomicMin(T* address, T value) { return shim::atomically(address, [=](T x) { return x < value ? x : value; }); }
template <class T>
T atomicMax(T* address, T value) { return shim::atomically(address, [=](T x) { return x < value ? value : x; }); }
template <class T>
T atomicCAS(T* address, T guess, T value) { return shim::atomically(address, [=](T x) { return x == guess ? value : x; }); }

namespace shim {

// Writes a parameter as, say, "f8" by value, "<i4" for a pointer to const, and ">c16" for another.
template <class Parameter>
int describe(char* text) {
    using T = std::remove_pointer_t<Parameter>;
    const char* access = !std::is_pointer_v<Parameter> ? "" : std::is_const_v<T> ? "<" : ">";
    const char kind = std::is_same_v<const T, const bool> ? 'b'
                      : std::is_class_v<T>                ? 'c'
                      : std::is_floating_point_v<T>       ? 'f'
                      : std::is_signed_v<T>               ? 'i'
                                                          : 'u';
    return sprintf(text, "%s%c%d ", access, kind, int(sizeof(T)));
}

template <class... Parameters>
void signature(void (*)(Parameters...), char* text) {
    ((text += describe<Parameters>(text)), ...);
}

template <class... Parameters, size_t... I>
void unpack(void (*kernel)(Parameters...), void** arguments, std::index_sequence<I...>) {
    kernel(*static_cast<Parameters*>(arguments[I])...);
}

template <class... Parameters>
void call(void (*kernel)(Parameters...), void** arguments) {
    unpack(kernel, arguments, std::index_sequence_for<Parameters...>());
}

}  // namespace shim

#define SHIM_EXPORT(name)                                                                \
    extern "C" void signature_##name(char* text) { shim::signature(mub::name, text); } \
    extern "C" void call_##name(void** arguments) { shim::call(mub::name, arguments); }
