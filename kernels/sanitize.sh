#!/usr/bin/env bash
# Runs the kernel's tests on a build with the address and undefined-behaviour sanitizers. Needs GCC
# on Linux, CMake, and a $PYTHON that has the project installed with its dev extra.
set -euo pipefail
cd "$(dirname "$0")/.."
python=${PYTHON:-python3}
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

cmake -S kernels -B "$scratch/build" -DPython_EXECUTABLE="$(realpath -s "$(command -v "$python")")" \
    -DCMAKE_CXX_FLAGS="-O1 -g -fsanitize=address,undefined -fno-sanitize-recover=all" "$@"
cmake --build "$scratch/build" --parallel 2
cp -r kernels/ccrn_kernels "$scratch"
cp "$scratch/build/libccrn_simd.so" "$scratch/ccrn_kernels"

# Python itself is not instrumented, so the runtime is loaded first, and its leaks are not ours.
PYTHONPATH=$scratch CCRN_BACKEND=native ASAN_OPTIONS=detect_leaks=0 \
    LD_PRELOAD="$(c++ -print-file-name=libasan.so) $(c++ -print-file-name=libstdc++.so)" \
    "$python" -m pytest --capture=sys -k "not xla" -m "not slow" tests/kernels \
    tests/analysis/{decoupled,coupled,test_sensing.py,test_input_types.py,test_small_calls.py} \
    tests/model/played/test_answers.py
