import math
from dataclasses import replace

import pytest

from toys import Clock, record


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    def loss(module, batch):
        return (module.time - 12.5).abs() * (1 + batch % 3)

    return record(Clock(), tmp_path_factory.mktemp("report"), 32, method="search", loss_fn=loss).finish()


def test_it_opens_with_the_verdict_marks_the_row_in_use_and_names_the_file(result):
    lines = str(result).splitlines()
    assert lines[0] == "awa: the model now holds the mean of steps 9 to 16."
    assert lines[1].startswith(
        f"loss is 0, against {result.losses['final']:.4g} at the last step (a gain of "
    )
    assert [line.split("  ")[0] for line in lines[3:7]] == ["model", "final", "uniform", "adaptive (in use)"]
    assert [line for line in lines if line.startswith("Hint")] == [
        "Hint: The run may overfit after step 16, as its end measures clearly worse."
    ]
    assert f"Result:       {result.checkpoint_path}" in lines


@pytest.mark.parametrize(
    ("mode", "difference", "error", "said"),
    [
        ("min", -0.3, 0.15, " (a gain of 2.0 standard errors)."),
        ("max", 0.3, 0.15, " (a gain of 2.0 standard errors)."),
        ("max", -0.3, 0.2, " (worse by 1.5 standard errors)."),
        ("min", -0.1, 0.15, " (no clear gain)."),
        ("min", -0.3, math.nan, "."),
    ],
)
def test_what_it_says_of_noise(result, mode, difference, error, said):
    changed = replace(
        result, mode=mode, differences={"adaptive": difference}, standard_errors={"adaptive": error}
    )
    assert str(changed).splitlines()[1].partition("at the last step")[2] == said
