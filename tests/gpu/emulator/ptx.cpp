// The functions of ptx.h, by the PTX ISA's definitions.
#include "ptx.h"

#include <fenv.h>
#include <math.h>
#include <stdio.h>
#include <string.h>

Device device;
alignas(1024) u8 shared_memory[1 << 16];

namespace {

unsigned long last_block = -1;

[[noreturn]] void refuse(const char* what, u64 address, u64 size) {
    static char text[160];
    snprintf(text, sizeof text, "%s: %llu bytes at %#llx, in thread %lu of block (%u, %u)", what, size,
             address, shim::position().thread, blockIdx.x, blockIdx.y);
    shim::abandon(text);
}

u64 aligned(u64 address, u64 size) {
    if (address & (size - 1)) refuse("a misaligned address", address, size);
    return address;
}

template <class Compute>
auto with_rounding(Rounding mode, Compute compute) {
    const int modes[] = {FE_TONEAREST, FE_TOWARDZERO, FE_DOWNWARD, FE_UPWARD};
    fesetround(modes[mode]);
    const volatile auto result = compute();
    fesetround(FE_TONEAREST);
    return result;
}

u64 ones(int count) { return count < 64 ? (1ull << count) - 1 : ~0ull; }

}  // namespace

// A block finds NaNs in its shared memory, and not what the block before it left there.
void begin_thread() {
    const unsigned long block = shim::position().block;
    if (block != last_block) memset(shared_memory, 255, device.shared_bytes);
    last_block = block;
}

void end_thread(Counts counts) {
    device.loads += counts.loads, device.stores += counts.stores;
    if (counts.loads + counts.stores > device.busiest) device.busiest = counts.loads + counts.stores;
}

u64 in_global(u64 address, u64 size, const void* module, u64 module_size) {
    const u64 offset = aligned(address, size) - device.first;
    if (offset < device.size && offset % 512 + size <= device.live[offset / 512]) return address;
    if (address - u64(module) < module_size) return address;
    refuse("an illegal address", address, size);
}

u64 in_shared(u32 offset, u64 size) {
    if (offset + size > device.shared_bytes) refuse("beyond shared memory", offset, size);
    return aligned(u64(shared_memory) + offset, size);
}

u64 in_any(u64 address, u64 size, const void* module, u64 module_size, u64& count) {
    const u64 offset = address - u64(shared_memory);
    if (offset < sizeof shared_memory) return in_shared(offset, size);
    if (shim::is_private(reinterpret_cast<void*>(address))) return aligned(address, size);
    ++count;
    return in_global(address, size, module, module_size);
}

f32 rounded_fma(f32 a, f32 b, f32 c, Rounding mode) {
    const volatile f32 late = a;
    return with_rounding(mode, [&] { return fmaf(late, b, c); });
}

f64 rounded_fma(f64 a, f64 b, f64 c, Rounding mode) {
    const volatile f64 late = a;
    return with_rounding(mode, [&] { return fma(late, b, c); });
}

f32 narrowed(f64 x, Rounding mode) {
    const volatile f64 late = x;
    return with_rounding(mode, [&] { return f32(late); });
}

// x is a whole number. NaN gives 0, or the sign bit if the source or the result has 64 bits.
u64 saturated(f64 x, bool is_signed, int bits, int source_bits) {
    const f64 end = ldexp(1, bits - is_signed), least = is_signed ? -end : 0;
    if (isnan(x)) return bits == 64 || source_bits == 64 ? 1ull << (bits - 1) : 0;
    if (x >= end) return ones(bits - is_signed);
    return is_signed ? u64(s64(fmax(x, least))) : u64(fmax(x, least));
}

u32 lane() { return shim::position().thread % 32; }

u32 shuffle(Shuffle mode, u32 value, u32 b, u32 c, u32 mask, u64& in_range) {
    const int own = lane(), step = b & 31, segment = c >> 8 & 31;
    const int first = own & segment, bound = first | (c & 31 & ~segment);
    const int others[] = {own - step, own + step, own ^ step, first | (step & ~segment)};
    in_range = mode == shuffle_up ? others[mode] >= bound : others[mode] <= bound;
    const int source = in_range ? others[mode] : own;
    const u64 found = shim::exchange(mask, value | 1ull << 32)[source];
    // What a lane gives that takes no part is undefined. Here it is NaN, or -1.
    return mask >> source & 1 && found >> 32 ? found : ~0u;
}

u32 ballot(bool vote, u32 mask) {
    const u64* votes = shim::exchange(mask, vote);
    u32 all = 0;
    for (int i = 0; i < 32; ++i) all |= u32(mask >> i & 1 && votes[i]) << i;
    return all;
}

u32 permuted_bytes(u32 a, u32 b, u32 selector) {
    u32 result = 0;
    for (int i = 0; i < 4; ++i, selector >>= 4) {
        const u8 byte = (u64(b) << 32 | a) >> 8 * (selector & 7);
        result |= u32(selector & 8 ? u8(s8(byte) >> 7) : byte) << 8 * i;
    }
    return result;
}

u64 reversed_bits(u64 x, int bits) {
    u64 result = 0;
    for (int i = 0; i < bits; ++i) result = result << 1 | (x >> i & 1);
    return result;
}

u64 extracted_bits(u64 x, u8 first, u8 count, int bits, bool is_signed) {
    const int end = first + count < bits ? first + count : bits;
    const int kept = end > first ? end - first : 0;
    const u64 field = kept ? x >> first & ones(kept) : 0;
    return is_signed && count && x >> (end - 1) & 1 ? field | ~ones(kept) : field;
}

u64 inserted_bits(u64 field, u64 into, u8 first, u8 count, int bits) {
    if (first >= bits) return into;
    const u64 mask = ones(count) << first;
    return (into & ~mask) | (field << first & mask);
}
