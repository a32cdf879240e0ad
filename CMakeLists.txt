cmake_minimum_required(VERSION 3.21...4.1)
project(hybrid_ssm LANGUAGES NONE)

include(CheckLanguage)
check_language(CXX)
if(NOT CMAKE_CXX_COMPILER)
  message(WARNING "No C++ compiler: hybrid_ssm will run on its torch back end")
  unset(CMAKE_CXX_COMPILER CACHE)  # so that the next build looks again
  return()
endif()
enable_language(CXX)

find_package(Python 3.11 COMPONENTS Interpreter Development.Module)
if(NOT Python_FOUND)
  message(WARNING "No Python headers: hybrid_ssm will run on its torch back end")
  return()
endif()
find_package(nanobind CONFIG REQUIRED)
find_package(Threads REQUIRED)

set(sets portable)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64" AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm64")
  list(APPEND sets avx2 avx512)
endif()
set(HYBRID_SSM_SETS "${sets}" CACHE STRING "Instruction sets to build")

if(MSVC)
  set(flags_avx2 /arch:AVX2)
  set(flags_avx512 /arch:AVX512)
else()
  # -O3 pays only in matrix.cpp; elsewhere it just slows the build.
  set(flags -O2 -fpeel-loops -fno-math-errno -ffp-contract=fast -Wall -Wextra -Wno-psabi)
  set(flags_avx2 -mavx2 -mfma)
  set(flags_avx512 -mavx512f -mavx512dq -mavx512vl -mavx512bw -mfma)
endif()

# One module per instruction set. In a single module the linker could keep the AVX-512 copy of an
# inline function and run it on a processor that has none.
file(GLOB_RECURSE sources CONFIGURE_DEPENDS hybrid_ssm/native/src/*.cpp)
if(NOT MSVC)
  set_source_files_properties(hybrid_ssm/native/src/matrix.cpp PROPERTIES COMPILE_OPTIONS -O3)
  set_source_files_properties(hybrid_ssm/native/src/wide.cpp
                              PROPERTIES COMPILE_OPTIONS "-O3;-ffp-contract=off")
endif()
foreach(set IN LISTS HYBRID_SSM_SETS)
  nanobind_add_module(_${set} NOMINSIZE NB_SUPPRESS_WARNINGS ${sources})
  target_compile_features(_${set} PRIVATE cxx_std_17)
  target_compile_definitions(_${set} PRIVATE MODULE_NAME=_${set})
  target_compile_options(_${set} PRIVATE ${flags} ${flags_${set}})
  target_include_directories(_${set} PRIVATE hybrid_ssm/native/src)
  target_link_libraries(_${set} PRIVATE Threads::Threads)
  install(TARGETS _${set} LIBRARY DESTINATION hybrid_ssm/native)
endforeach()

