cmake_minimum_required(VERSION 3.20)
project(ccrn_kernels LANGUAGES NONE)

find_package(Python REQUIRED COMPONENTS Interpreter)
function(ask_python answer code)
  execute_process(COMMAND "${Python_EXECUTABLE}" -c "${code}" OUTPUT_VARIABLE output
                  OUTPUT_STRIP_TRAILING_WHITESPACE COMMAND_ERROR_IS_FATAL ANY)
  set(${answer} "${output}" PARENT_SCOPE)
endfunction()

# Unless the user has set CXX, it names the compiler that built Python, which may not be here.
ask_python(pythons "import sysconfig; print(sysconfig.get_config_var('CXX') or '')")
string(FIND "${pythons}" "$ENV{CXX}" place)
if(NOT CMAKE_CXX_COMPILER AND place EQUAL 0)
  set(names $ENV{CXX} c++ g++ clang++)
  foreach(version RANGE 30 8 -1)
    list(APPEND names g++-${version} clang++-${version})
  endforeach()
  find_program(CMAKE_CXX_COMPILER NAMES ${names} NO_CMAKE_SYSTEM_PATH REQUIRED)
endif()
enable_language(CXX)
if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang" OR MSVC)
  message(FATAL_ERROR "The SIMD kernel needs GCC or Clang.")  # pyproject.toml then leaves it out
endif()

if(NOT XLA_INCLUDE_DIR)
  ask_python(jaxlib "import importlib.util as u; print(u.find_spec('jaxlib').submodule_search_locations[0])")
  set(XLA_INCLUDE_DIR "${jaxlib}/include")
endif()

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
# A product and a sum may fuse, and a square root is one instruction. A Release build also defines
# NDEBUG, which leaves out the assertions; sanitize.sh names no build type, and so keeps them.
add_compile_options(-Wall -Wextra -ffp-contract=fast -fno-math-errno)

add_library(ccrn_simd MODULE simd/binding.cc simd/exact.cc simd/queue/exact.cc)
target_include_directories(ccrn_simd SYSTEM PRIVATE "${XLA_INCLUDE_DIR}")
find_package(Threads REQUIRED)
target_link_libraries(ccrn_simd PRIVATE Threads::Threads)
set_target_properties(ccrn_simd PROPERTIES PREFIX "lib" SUFFIX ".so")

# The solvers are compiled once for each instruction set; binding.cc picks one at run time.
function(add_instruction_set name lanes)
  add_library(${name} OBJECT simd/kernel.cc simd/queue/solve.cc simd/decisions/solve.cc)
  target_compile_definitions(${name} PRIVATE CCRN_ISA=${name} CCRN_ISA_NAME="${name}" CCRN_LANES=${lanes})
  target_compile_options(${name} PRIVATE ${ARGN})
  target_link_libraries(ccrn_simd PRIVATE ${name})
  target_compile_definitions(ccrn_simd PRIVATE CCRN_HAS_${name})
endfunction()

# Sets `answer` to whether this machine's processor has what a macro of the compiler's stands for.
include(CheckCXXSourceCompiles)
function(check_host answer macro)
  set(CMAKE_REQUIRED_FLAGS -march=native)
  check_cxx_source_compiles("#ifndef ${macro}\n#error\n#endif\nint main() {}" ${answer})
endfunction()

# A build for this machine has its widest set and the baseline. With CCRN_ALL_SIMD=1 it has all
# three, as a wheel needs, or a cluster whose nodes differ.
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  target_compile_definitions(ccrn_simd PRIVATE CCRN_X86)
  if("$ENV{CCRN_ALL_SIMD}" OR CMAKE_CROSSCOMPILING)
    set(for_any_processor TRUE)
    set(sets avx2 avx512)
  else()
    check_host(HOST_HAS_AVX512 __AVX512F__)
    check_host(HOST_HAS_AVX2 __AVX2__)
    if(HOST_HAS_AVX512)
      set(sets avx512)
    elseif(HOST_HAS_AVX2)
      set(sets avx2)
    endif()
  endif()
endif()
if(avx512 IN_LIST sets)
  add_instruction_set(avx512 8 -mavx512f -mfma)
endif()
if(avx2 IN_LIST sets)
  add_instruction_set(avx2 4 -mavx2 -mfma)
endif()
if(sets AND NOT for_any_processor)
  add_instruction_set(baseline 2 -O1)  # it is only a spare, so it is made to compile quickly
else()
  add_instruction_set(baseline 2)
endif()

install(TARGETS ccrn_simd LIBRARY DESTINATION ccrn_kernels)
