cmake_minimum_required(VERSION 3.18...3.31)
project(mubtrace_gpu LANGUAGES NONE)

# CuPy compiles the CUDA kernels at run time, so the sources ship in the wheel.
install(DIRECTORY kernels DESTINATION mubtrace_gpu)

# Install without the native backend, and leave the reason where `mubtrace info` finds it.
macro(skip_native reason)
  message(WARNING "Building without the native backend: ${reason}")
  file(WRITE "${CMAKE_BINARY_DIR}/_native_skipped.py" "REASON = \"${reason}\"\n")
  install(FILES "${CMAKE_BINARY_DIR}/_native_skipped.py" DESTINATION mubtrace_gpu)
  return()
endmacro()

include(CheckLanguage)
check_language(CXX)
if(NOT CMAKE_CXX_COMPILER)
  skip_native("no working C++ compiler was found at install time")
endif()
enable_language(CXX)
# kernels/cpu/simd is written in the vector extensions of GCC and Clang, which MSVC lacks.
if(MSVC OR NOT "cxx_std_17" IN_LIST CMAKE_CXX_COMPILE_FEATURES
   OR (CMAKE_CXX_COMPILER_ID STREQUAL "GNU" AND CMAKE_CXX_COMPILER_VERSION VERSION_LESS 9))
  skip_native("the compiler at install time was not GCC 9 or later, or Clang with C++17")
endif()
find_package(Python 3.10 COMPONENTS Interpreter Development.Module)
if(NOT Python_FOUND)
  skip_native("Python's C headers (python3-dev) were missing at install time")
endif()
find_package(nanobind CONFIG REQUIRED)
find_package(Threads REQUIRED)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
include_directories(kernels)
add_compile_options(-Wall -Wextra -Wno-psabi)

file(GLOB sources CONFIGURE_DEPENDS kernels/cpu/*.cpp)
nanobind_add_module(_native NOMINSIZE ${sources})
target_link_libraries(_native PRIVATE Threads::Threads)
# Most of a small file's time goes into the headers of Python and nanobind, so read them once.
target_precompile_headers(_native PRIVATE kernels/cpu/binding.h)
# Likewise for nanobind's own library, which only passes arguments and needs no more than -O1.
if(TARGET nanobind-static)
  set_target_properties(nanobind-static PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
  target_compile_options(nanobind-static PRIVATE -O1)
endif()

# Everything under kernels/cpu/simd is compiled once for each instruction set. With GCC 12 on x86-64
# those three steps take about 25 s of processor time each, and all the others 45 s together.
function(add_simd_level level)
  add_library(${level} OBJECT kernels/cpu/simd/level.cpp)
  target_compile_definitions(${level} PRIVATE MUB_LEVEL=${level})
  target_compile_options(${level} PRIVATE -fno-strict-aliasing ${ARGN})
  target_link_libraries(_native PRIVATE ${level})
endfunction()

include(CheckCXXSymbolExists)
check_cxx_symbol_exists(__x86_64__ "" MUB_X86)
if(MUB_X86)
  # Only processors without AVX2 run the baseline, so it takes the quicker -O2. With -O1 it would
  # compile in half that time, but its products would take nearly twice as long.
  add_simd_level(baseline -O2)
  set(avx2_flags -mavx2 -mfma -mbmi -mbmi2 -mpopcnt)
  # Skylake and its kin decode a loop anew on each turn if its branch crosses a 32-byte boundary.
  include(CheckCXXCompilerFlag)
  check_cxx_compiler_flag(-Wa,-mbranches-within-32B-boundaries MUB_ALIGNS_BRANCHES)
  if(MUB_ALIGNS_BRANCHES)
    list(APPEND avx2_flags -Wa,-mbranches-within-32B-boundaries)
  endif()
  add_simd_level(avx2 ${avx2_flags})
  add_simd_level(avx512 ${avx2_flags} -mavx512f -mavx512bw -mavx512dq -mavx512vl
                 -mprefer-vector-width=512)
else()
  add_simd_level(baseline)
endif()

install(TARGETS _native LIBRARY DESTINATION mubtrace_gpu)
