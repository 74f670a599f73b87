"""Each example is short enough to copy, and ends with a saved model that beats its last step, or its best trial."""

import runpy
from pathlib import Path

import pytest
import torch

EXAMPLES = sorted((Path(__file__).parents[1] / "examples").glob("*.py"))


def saved_weights(path):
    content = torch.load(path, weights_only=True)
    return content.get("state_dict", content)


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name)
def test_example(example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert len(example.read_text().splitlines()) < 60
    names = runpy.run_path(str(example), run_name="__main__")
    result = names["result"]
    assert result.differences["adaptive"] < 0
    saved = names["restored"].state_dict() if "restored" in names else saved_weights(result.checkpoint_path)
    torch.testing.assert_close(saved, names["model"].state_dict(), check_device=False)
