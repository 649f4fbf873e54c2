"""Both ways into the C++ kernel refuse a call that does not fit its operation, and say why."""

import dataclasses
import re

import jax
import numpy as np
import pytest

import ccrn_jax as ccrn
from ccrn_jax.model.chains import queue_chain, slot_chain
from ccrn_kernels.native import direct as kernel_direct
from ccrn_kernels.native import loader
from ccrn_kernels.operations import Pattern
from ccrn_kernels.primitive import backend

pytestmark = pytest.mark.skipif(backend.cpu_backend()[0] != "native", reason="no SIMD kernel")

NET = ccrn.Network(1, 2)
CHAINS = 4
STATES = 6
UNTOUCHED = -7.0


@dataclasses.dataclass
class Call:
    name: str
    pattern: Pattern
    split: int
    inputs: dict[str, np.ndarray]
    results: dict[str, np.ndarray]

    def directly(self):
        inputs = list(self.inputs.values())
        results = list(self.results.values())
        kernel_direct.fill_results(self.name, self.pattern, self.split, inputs, results)
        return results

    def through_ffi(self):
        loader.library()
        with jax.enable_x64(), jax.default_device("cpu"):
            types = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in self.results.values()]
            results = jax.ffi.ffi_call("ccrn_call", types)(
                *self.inputs.values(),
                name=self.name,
                offsets=np.int64(self.pattern.offsets),
                split=np.int64(self.split),
                row=np.int64(self.pattern.row),
            )
            return jax.device_get(results)

    def holder(self, array):
        return self.inputs if array in self.inputs else self.results


def good_call(name):
    """A call of this operation that fits it, with each array under the kernel's name for it."""
    chain = queue_chain(NET) if name.startswith("queue") else slot_chain(NET)
    pattern = chain.pattern
    split = chain.first_mode_moves

    def filled(value, *shape):
        return np.full((CHAINS, *shape), float(value))

    def cotangents(*names):
        return {f"cotangent of the {each}": filled(1) for each in names}

    def gradients(operands):
        return {f"gradient in the {each}": x.shape[1:] for each, x in operands.items()}

    table = {"table": chain.table[None].copy()}
    choices = table | {"first choices": filled(0.5, STATES), "second choices": filled(0.5, STATES)}
    two_mode = choices | {"first weight": filled(0.3), "second weight": filled(0.7)}
    equation = {"cap": 1, "base": 0.3, "target": 0.1, "start": 0, "end": 0.9}
    queue = choices | {"costs": filled(1, STATES), "load": filled(0.1)}
    queue["bypassed"] = filled(0, STATES)
    diagonals = {"diagonals": filled(0.1, 2, STATES)}
    diagonals["diagonals"][:, [0, 1], [-1, 0]] = 0
    rewards = {"first reward": (), "second reward": ()}
    means = {"busy share": (), "mean reward": (), "mean held": ()}
    shares = {"idle shares": (STATES,), "busy shares": (STATES,)}
    operands, shapes = {
        "distribution": (diagonals, {"distribution": (STATES,)}),
        "distribution_gradient": (
            diagonals | {"cotangent of the distribution": filled(1, STATES)},
            gradients(diagonals),
        ),
        "averages": (two_mode, rewards | {"log Z": ()}),
        "averages_gradient": (two_mode | cotangents(*rewards), gradients(two_mode)),
        "smallest_root": (
            choices | {each: filled(value) for each, value in equation.items()},
            {"root": (), **rewards, "found": ()},
        ),
        "queue_averages": (queue, means),
        "queue_averages_gradient": (queue | cotangents(*means), gradients(queue)),
        "queue_levels": (queue, shares | {"mean length": (), "tail": (5,)}),
    }[name]
    if name.startswith("distribution"):
        pattern = Pattern((1, -1))
        split = 0
    results = {each: filled(UNTOUCHED, *shape) for each, shape in shapes.items()}
    return Call(name, pattern, split, {"active": np.ones(CHAINS, bool)} | operands, results)


def assert_refused(call, words, door="directly"):
    error = ValueError if door == "directly" else (ValueError, jax.errors.JaxRuntimeError)
    with pytest.raises(error, match=re.escape(words)):
        getattr(call, door)()
    for result in call.results.values():
        assert (result == UNTOUCHED).all()


OPERATIONS = [
    "distribution",
    "distribution_gradient",
    "averages",
    "averages_gradient",
    "smallest_root",
    "queue_averages",
    "queue_averages_gradient",
    "queue_levels",
]
each_operation = pytest.mark.parametrize("name", OPERATIONS)
each_door = pytest.mark.parametrize("door", ["directly", "through_ffi"])


def misaligned(array):
    moved = np.zeros(array.nbytes + 1, np.uint8)[1:].view(array.dtype).reshape(array.shape)
    moved[...] = array
    return moved


# Each way to spoil an array, and what the kernel then says of it.
SPOILED = {
    "float32": (lambda x: x.astype(np.float32), "must be of type"),
    "int64": (lambda x: x.astype(np.int64), "must be of type"),
    "no axes": (lambda x: np.array(x.flat[0]), "must have one or more equal rows"),
    "no rows": (lambda x: x[:0], "must have one or more equal rows"),
    "longer": (lambda x: np.resize(x, (len(x), x[0].size + 1)), "must have"),
    "shorter": (lambda x: np.resize(x, (len(x), x[0].size - 1)), "must have"),
    "gaps": (lambda x: np.broadcast_to(x.flat[0], (CHAINS, *x.shape[1:])), "must lie in one"),
    "misaligned": (misaligned, "must lie in one aligned block"),
    "swapped bytes": (lambda x: x.astype(x.dtype.newbyteorder()), "must be of type"),
}


def is_harmless(spoiling, array_name, array):
    """The few changes that leave a call as good as it was."""
    if array_name == "active":
        return spoiling in ("misaligned", "swapped bytes")
    if array_name == "tail":
        return spoiling in ("longer", "shorter")
    optional = array_name == "log Z" or array_name.startswith("gradient")
    return optional and spoiling == "shorter" and array.ndim == 1


@each_operation
def test_a_call_that_fits_gives_the_same_through_both_doors(name):
    call = good_call(name)
    for direct, compiled in zip(call.directly(), call.through_ffi(), strict=True):
        assert np.isfinite(direct).all()
        assert (direct != UNTOUCHED).all()
        np.testing.assert_array_equal(direct, compiled)


@each_operation
def test_every_array_is_checked_for_type_and_size(name):
    good = good_call(name)
    for array_name, array in (good.inputs | good.results).items():
        for spoiling, (spoil, words) in SPOILED.items():
            if not is_harmless(spoiling, array_name, array):
                call = good_call(name)
                call.holder(array_name)[array_name] = spoil(array)
                assert_refused(call, f"{name}: '{array_name}' {words}")


@pytest.mark.parametrize("spoiling", ["float32", "no axes", "shorter"])
@pytest.mark.parametrize("array_name", ["active", "table", "load", "mean held"])
def test_a_compiled_call_is_held_to_the_same(array_name, spoiling):
    call = good_call("queue_averages")
    spoil, words = SPOILED[spoiling]
    holder = call.holder(array_name)
    holder[array_name] = spoil(holder[array_name])
    assert_refused(call, f"'{array_name}' {words}", "through_ffi")


@each_operation
def test_rows_must_suit_the_number_of_chains(name):
    good = good_call(name)
    for array_name, array in good.inputs.items():
        for rows in (3, 8):
            call = good_call(name)
            call.inputs[array_name] = np.resize(array, (rows, *array.shape[1:]))
            assert_refused(call, f"'{array_name}' has {rows} rows, which do not divide 4 chains")
    for array_name, array in list(good.results.items())[1:]:
        call = good_call(name)
        call.results[array_name] = array[:2]
        assert_refused(call, f"'{array_name}' must have a row for each of 4 chains; got 2")


@each_door
def test_the_name_and_the_counts_are_checked(door):
    call = good_call("smallest_root")
    assert_refused(dataclasses.replace(call, name="root"), "no operation called 'root'", door)
    assert_refused(dataclasses.replace(call, inputs={}), "'active' is missing", door)
    extra = {"extra": np.full(CHAINS, UNTOUCHED)}
    more = dataclasses.replace(call, inputs=call.inputs | extra)
    assert_refused(more, "has 9 operands, and takes only 8", door)
    more = dataclasses.replace(call, results=call.results | extra)
    assert_refused(more, "has 5 results, and gives only 4", door)
    del call.results["found"]
    assert_refused(call, "'found' is missing", door)
    del call.inputs["end"]
    assert_refused(call, "'end' is missing", door)


def test_a_gradient_needs_one_result_to_count_its_chains():
    call = dataclasses.replace(good_call("averages_gradient"), results={})
    assert_refused(call, "'gradient in the table' is missing")


@pytest.mark.parametrize(
    ("name", "place", "offset", "words"),
    [
        ("distribution", 0, STATES, "'offsets' holds 6, which is too far for 6 states"),
        ("averages", -1, -(2**63), "which is too far for 6 states"),
        ("averages", 0, 0, "'offsets' must not hold 0"),
        ("distribution", 0, -1, "'offsets' holds -1 twice"),
        ("queue_averages", 0, 5, "'offsets' must begin each of a queue's three kinds"),
        ("queue_averages", -1, 0, "'offsets' holds 0 twice"),
    ],
)
def test_offsets_are_checked(name, place, offset, words):
    call = good_call(name)
    offsets = list(call.pattern.offsets)
    offsets[place] = offset
    call.pattern = call.pattern._replace(offsets=tuple(offsets))
    assert_refused(call, words)


@pytest.mark.parametrize(
    ("name", "change", "words"),
    [
        ("distribution", {"pattern": Pattern(())}, "'offsets' is empty"),
        ("distribution", {"split": 1}, "'split' must be 0"),
        ("averages", {"split": -1}, "'split' must leave each mode one"),
        ("queue_levels", {"split": 99}, "'split' must leave each mode one"),
        ("queue_levels", {"split": 1}, "'offsets' must begin each of a queue's three kinds"),
    ],
)
def test_the_moves_of_each_mode_are_checked(name, change, words):
    assert_refused(dataclasses.replace(good_call(name), **change), words)


@pytest.mark.parametrize("row", [0, -2, 4, 12])
def test_the_rows_of_a_queue_must_hold_its_phases(row):
    call = good_call("queue_averages")
    call.pattern = call.pattern._replace(row=row)
    assert_refused(call, f"'row' must divide the 6 phases; got {row}")


@pytest.mark.parametrize("name", ["averages", "queue_averages"])
def test_no_move_of_any_table_may_leave_the_states(name):
    offsets = good_call(name).pattern.offsets
    for state, move, choice in np.ndindex(STATES, len(offsets), 2):
        end = state + offsets[move]
        if not 0 <= end < STATES:
            call = good_call(name)
            call.inputs["table"] = call.inputs["table"].repeat(2, axis=0)
            call.inputs["table"][1, state, move, choice] = 0.1
            assert_refused(call, f"'table' has a move from state {state} to {end}, outside")


@each_operation
@pytest.mark.parametrize("row", [-1, 4, 2 * STATES])
def test_transposed_choices_must_fit(name, row):
    call = good_call(name)
    words = "must divide" if name in ("averages", "smallest_root") else "takes no transposed"
    arrays = list(call.inputs.values()), list(call.results.values())
    with pytest.raises(ValueError, match=words):
        kernel_direct.fill_results(name, call.pattern, call.split, *arrays, transposed_row=row)
