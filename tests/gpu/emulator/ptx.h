// What translated PTX calls: conversions of registers, checked memory, and the longer instructions.
// It includes no header of the system, since hundreds of kernels are compiled with it.
#pragma once

#include "scheduler.h"

using u8 = unsigned char;
using u16 = unsigned short;
using u32 = unsigned;
using u64 = unsigned long long;
using u128 = unsigned __int128;
using s8 = signed char;
using s16 = short;
using s32 = int;
using s64 = long long;
using s128 = __int128;
using f16 = _Float16;
using f32 = float;
using f64 = double;

// A register is a u64, of which an instruction reads as many bits as its type has.
#define AS_f16(r) __builtin_bit_cast(f16, u16(r))
#define AS_f32(r) __builtin_bit_cast(f32, u32(r))
#define AS_f64(r) __builtin_bit_cast(f64, u64(r))
#define OF_f16(x) __builtin_bit_cast(u16, f16(x))
#define OF_f32(x) __builtin_bit_cast(u32, f32(x))
#define OF_f64(x) __builtin_bit_cast(u64, f64(x))

// The memory of the current device, as memory.py keeps it, and the counts of the running launch.
struct Device {
    u64 first, size;
    const u16* live;  // for each page of 512 bytes, how many at its start belong to an array
    u64 shared_bytes;
    u64 loads, stores, busiest;
};
extern "C" Device device;
extern "C" u8 shared_memory[];

struct Counts {
    u64 loads, stores;
};

void begin_thread();
void end_thread(Counts counts);
// Each returns the address, if these bytes may be touched, and else abandons the launch.
u64 in_global(u64 address, u64 size, const void* module, u64 module_size);
u64 in_any(u64 address, u64 size, const void* module, u64 module_size, u64& count);
u64 in_shared(u32 offset, u64 size);

enum Rounding { rn, rz, rm, rp };
f32 rounded_fma(f32 a, f32 b, f32 c, Rounding mode);
f64 rounded_fma(f64 a, f64 b, f64 c, Rounding mode);
f32 narrowed(f64 x, Rounding mode);
u64 saturated(f64 x, bool is_signed, int bits, int source_bits);

enum Shuffle { shuffle_up, shuffle_down, shuffle_bfly, shuffle_idx };
u32 shuffle(Shuffle mode, u32 value, u32 b, u32 c, u32 mask, u64& in_range);
u32 ballot(bool vote, u32 mask);
u32 lane();

u32 permuted_bytes(u32 a, u32 b, u32 selector);
u64 reversed_bits(u64 x, int bits);
u64 extracted_bits(u64 x, u8 first, u8 count, int bits, bool is_signed);
u64 inserted_bits(u64 field, u64 into, u8 first, u8 count, int bits);

inline f32 flushed(f32 x) { return OF_f32(x) & 0x7f800000 ? x : AS_f32(OF_f32(x) & 0x80000000); }
