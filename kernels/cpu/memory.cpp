// Scratch memory for the kernels, as kernels.h declares it.
#include <cstdlib>
#include <cstring>
#include <new>

#include "cpu/kernels.h"

#ifdef __linux__
#include <sys/mman.h>
#endif

namespace mub {

void* allocate(size_t bytes) {
    // Kernels gather from all over their scratch, so a large one is worth huge pages.
    constexpr size_t huge_page = size_t(1) << 21;
    const size_t alignment = bytes >= 2 * huge_page ? huge_page : 64;
    const size_t size = (bytes / alignment + 1) * alignment;
    void* memory = nullptr;
    if (posix_memalign(&memory, alignment, size) != 0) throw std::bad_alloc();
#ifdef MADV_HUGEPAGE
    if (alignment == huge_page) madvise(memory, size, MADV_HUGEPAGE);
#endif
    return std::memset(memory, 0, bytes);
}

void release(void* memory) { std::free(memory); }

}  // namespace mub
