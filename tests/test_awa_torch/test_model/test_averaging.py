import math
import weakref

import pytest
import torch

import awa_torch as awa
from toys import assert_same_state, mlp


def test_matches_float64_and_leaves_inputs_alone():
    states = [mlp(seed=seed).state_dict() for seed in range(3)]
    averaged = awa.average(states, [0.2, 0.3, 0.5])
    for name, value in averaged.items():
        exact = sum(w * state[name].double() for w, state in zip([0.2, 0.3, 0.5], states, strict=True))
        torch.testing.assert_close(value, exact.float())
    assert_same_state(states[0], mlp(seed=0))


@pytest.mark.parametrize("weights", [[0.1, 0.2, 0.7], [1 / 3] * 3, [0.98, 0.013, 0.007]])
def test_what_never_changes_is_unchanged(weights):
    mask = torch.tensor([0.1, -math.inf, torch.finfo().min])
    state = {
        "positions": torch.arange(1000),
        "keep": torch.arange(9) > 4,
        "mask": mask,
        "z": torch.tensor(0.1 + 1j),
    }
    assert_same_state(awa.average([state] * 3, weights), state)


@pytest.mark.parametrize(("dtype", "low", "high"), [(torch.bfloat16, 1, 2), (torch.float16, 59_000, 61_000)])
def test_low_precision_is_within_one_rounding_step(dtype, low, high):
    values = torch.linspace(low, high, 1000).to(dtype)
    mean = awa.average(({"w": value} for value in values), [0.001] * 1000)["w"]
    assert mean.dtype == dtype
    assert float(mean) == pytest.approx(float(values.double().mean()), rel=torch.finfo(dtype).eps)


def test_zero_weight_keeps_nan_out_and_extra_state_is_copied():
    states = [{"w": torch.tensor(w), "_extra_state": {"notes": [w]}} for w in (1.0, math.nan, 3.0)]
    averaged = awa.average(states, [0.75, 0, 0.25])
    assert averaged["w"] == 1.5
    assert averaged["_extra_state"] == {"notes": [1.0]}
    assert averaged["_extra_state"]["notes"] is not states[0]["_extra_state"]["notes"]


def test_holds_one_state_dict_at_a_time():
    references = []

    def load(value):
        assert all(reference() is None for reference in references)
        tensor = torch.full((3,), value)
        references.append(weakref.ref(tensor))
        return {"w": tensor}

    assert awa.average(map(load, [0.0, 1.0, 2.0, 3.0]), [0.25] * 4)["w"].tolist() == [1.5] * 3


@pytest.mark.parametrize(
    ("others", "message"),
    [
        ([{"v": torch.ones(2)}], "'w' is missing"),
        ([{"w": torch.ones(1)}], r"has shape \(1,\)"),
        ([], "1 state dicts for 2"),
        ([{"w": torch.ones(2)}] * 2, "more state dicts"),
    ],
)
def test_mismatches_are_named(others, message):
    with pytest.raises(ValueError, match=message):
        awa.average([{"w": torch.ones(2)}, *others], [0.5, 0.5])
