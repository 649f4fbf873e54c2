"""What XLA's CUDA compiler makes of a function, for a card that is described and need not be here.

The counts are read from the optimised program. None of them is a measurement on a GPU.
"""

import collections
import functools
import importlib.util
import math
import os
import re
import shutil
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
from jax.experimental.topologies import get_topology_desc

NAME = "NVIDIA RTX A6000"
BYTES_A_SECOND, FLOPS_A_SECOND = 768e9, 0.6e12  # the second in float64
MEMORY = 48 << 30  # bytes
# These three are assumed.
SECONDS_A_LAUNCH = 4e-6
SECONDS_A_WAIT = 10e-6  # while the host fetches a condition from the card
BUS_BYTES_A_SECOND = 25e9  # between the two, on PCIe 4.0
_DEVICE = {
    "cuda_compute_capability": "{ major: 8 minor: 6 }",
    "core_count": 84,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.8,
    "device_memory_size": MEMORY,
    "memory_bandwidth": int(BYTES_A_SECOND),
    "l2_cache_size": 6 << 20,
    "shared_memory_per_core": 100 << 10,
    "shared_memory_per_block": 48 << 10,
    "shared_memory_per_block_optin": 99 << 10,
    "registers_per_core_limit": 1 << 16,
    "registers_per_block_limit": 1 << 16,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 1536,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}

# Operations of a loop or an entry that start no kernel.
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}
# Float64 operations an element, roughly as a card carries them out.
_FLOPS = dict.fromkeys(("add", "subtract", "multiply", "minimum", "maximum", "reduce"), 1)
_FLOPS |= {"divide": 16, "sqrt": 16, "rsqrt": 16, "log": 50, "exponential": 40}


class Counts(NamedTuple):
    launches: float = 0
    written: float = 0  # bytes
    flops: float = 0
    waits: float = 0  # for the host to test a loop's or a branch's condition

    def plus(self, other: "Counts", times: float = 1) -> "Counts":
        return Counts(*(x + times * y for x, y in zip(self, other, strict=True)))


class Cost(NamedTuple):
    counts: Counts
    given: int  # bytes of arguments
    returned: int  # bytes of results
    peak: int  # bytes
    compiling: float  # seconds

    def least_seconds(self) -> float:
        """If the arguments, and all that is written, are read once. A wait overlaps nothing."""
        launches, written, flops, waits = self.counts
        traffic = (self.given + 2 * written) / BYTES_A_SECOND
        busy = max(traffic, flops / FLOPS_A_SECOND, launches * SECONDS_A_LAUNCH)
        return busy + waits * SECONDS_A_WAIT

    def copying_seconds(self) -> float:
        """For arguments that come from the host, and results that go back."""
        return (self.given + self.returned) / BUS_BYTES_A_SECOND


class _Instruction(NamedTuple):
    arrays: list[tuple[str, int]]  # the type and the number of elements of each result
    operation: str
    operands: list[str]
    attributes: str

    @property
    def elements(self) -> int:
        return sum(count for _, count in self.arrays)

    @property
    def size(self) -> int:
        return sum(int(re.sub(r"\D", "", kind) or 8) // 8 * count for kind, count in self.arrays)


def missing() -> str | None:
    """What has to be installed first, if anything."""
    if not any(importlib.util.find_spec(f"jax_cuda{version}_plugin") for version in (12, 13)):
        return 'the CUDA plugin of JAX is missing: pip install ".[gpu-cost]"'
    if not (shutil.which("ptxas") or importlib.util.find_spec("nvidia")):
        return "ptxas, of the CUDA toolkit, is not on the PATH"
    return None


@functools.cache
def device() -> jax.Device:
    """Call this before JAX first computes anything."""
    os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"
    facts = " ".join(f"{name}: {value}" for name, value in _DEVICE.items())
    text = f'gpu_device_info {{ {facts} }} platform_name: "CUDA" device_description_str: "{NAME}"'
    return get_topology_desc("", "cuda", topology="1x1x1", target_config=text).devices[0]


def cost(function: Callable, arguments: Any, trips: Mapping[str, float]) -> Cost:
    """Of one call. A loop whose length depends on the data runs as `trips` says of its scope."""
    there = jax.sharding.SingleDeviceSharding(device())

    def described(array: Any) -> jax.ShapeDtypeStruct:
        kind = jax.typeof(array)
        return jax.ShapeDtypeStruct(kind.shape, kind.dtype, sharding=there)

    began = time.perf_counter()
    with jax.enable_x64():
        program: Any = jax.jit(function).lower(*jax.tree.map(described, arguments)).compile()
    seconds, memory = time.perf_counter() - began, program.memory_analysis()
    given = memory.argument_size_in_bytes
    returned = memory.output_size_in_bytes
    peak = given + returned + memory.temp_size_in_bytes
    return Cost(count(program.as_text(), trips), given, returned, peak, seconds)


def count(program: str, trips: Mapping[str, float]) -> Counts:
    """Of the text of an optimised program. A conditional counts as its dearest branch."""
    computations = _parsed(program)

    def called(instruction: _Instruction, *roles: str) -> list[str]:
        lists = re.findall(rf"(?:{'|'.join(roles)})=(\{{.*?\}}|%[\w.-]+)", instruction.attributes)
        return re.findall(r"%[\w.-]+", " ".join(lists))

    def repeats(loop: _Instruction) -> float:
        if known := re.search(r'"known_trip_count":\{"n":"(\d+)"', loop.attributes):
            return int(known[1])
        return trips[re.findall(r'op_name="[^"]*?(\w+)\)*/while"', loop.attributes)[0]]

    def total(name: str) -> Counts:
        body, counts = computations[name], Counts()
        for each in body.values():
            if each.operation == "while":
                turn, test = (called(each, role)[0] for role in ("body", "condition"))
                times = repeats(each)
                counts = counts.plus(total(turn), times) if times else counts
                if "trip_count" not in each.attributes:
                    counts = counts.plus(total(test).plus(Counts(waits=1)), times + 1)
            elif each.operation in ("call", "conditional"):
                branches = map(
                    total, called(each, "to_apply", "branch_computations", r"\w+_computation")
                )
                counts = counts.plus(max(branches, key=lambda branch: branch.written))
                counts = counts.plus(Counts(waits=each.operation == "conditional"))
            elif each.operation == "fusion":
                fused = computations[called(each, "calls")[0]]
                root = next(reversed(fused.values()))
                counts = counts.plus(Counts(1, _written(fused, root), _flops(fused)))
            elif each.operation not in _FREE and not each.operation.endswith("-done"):
                counts = counts.plus(Counts(1, _written(body, each)))
        return counts

    return total("ENTRY")


def _parsed(program: str) -> dict[str, dict[str, _Instruction]]:
    computations: dict[str, dict[str, _Instruction]] = {}
    for line in program.splitlines():
        if header := re.match(r"(ENTRY|%\S+) .*\{$", line):
            body = computations[header[1]] = {}
        elif found := re.match(r" +(?:ROOT )?(%\S+) = (.*?) ([a-z][\w-]*)\((.*?)\)(.*)", line):
            name, types, operation, operands, attributes = found.groups()
            arrays = [
                (kind, math.prod(map(int, re.findall(r"\d+", sizes))))
                for kind, sizes in re.findall(r"(\w+)\[([\d,]*)\]", types)
            ]
            body[name] = _Instruction(
                arrays, operation, re.findall(r"%[\w.-]+", operands), attributes
            )
    return computations


def _written(body: dict[str, _Instruction], result: _Instruction) -> int:
    """An update in place writes only the new part. XLA adds any copy that this needs."""
    if result.operation in ("tuple", "bitcast"):
        return sum(_written(body, body[name]) for name in result.operands)
    place = {"dynamic-update-slice": 1, "scatter": -1}.get(result.operation)
    return (result if place is None else body[result.operands[place]]).size


def _flops(fused: dict[str, _Instruction]) -> int:
    """At least: each element that the result depends on is taken to be computed once."""
    needed, flops = collections.Counter[str](), 0
    for name, each in reversed(fused.items()):
        elements = min(each.elements, needed[name] or each.elements)
        if each.operation == "reduce":
            elements *= fused[each.operands[0]].elements // each.elements
        flops += _FLOPS.get(each.operation, 0) * elements * (each.arrays[0][0] == "f64")
        for operand in each.operands:
            needed[operand] += elements
    return flops
