"""Windows that are mixed from stored means of segments, against the plain mixture of the files."""

from collections import Counter
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

from awa_torch._checkpoints.files.checkpoint import Checkpoint
from awa_torch._checkpoints.files.mixing import Mixture, UnsoundError
from awa_torch._checkpoints.files.roles import Roles
from awa_torch._checkpoints.files.segments import Segments
from checkpoints import save

COUNT, EDGES = 14, [3, 4, 8, 13]
FROZEN = {"base.weight": torch.full((3, 3), 0.1), "attn.bias": torch.full((3, 3), -torch.inf).triu(1)}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)


def random_state(step, dtype=torch.float32):
    tied = torch.randn(4, 3).to(dtype)
    statistics = {"norm.running_var": torch.rand(4) + 9 * (step < 3), "obs.spread": torch.rand(4)}
    others = {"count": torch.tensor(step), "fc.weight_mask": torch.randint(2, (4,)).float()}
    return {
        "embed.weight": tied,
        "head.weight": tied,
        "queue": torch.rand(2),
        **statistics,
        **others,
        **FROZEN,
    }


def segments_of(states):
    for step, state in enumerate(states):
        save(state, f"{step}.pt")
    checkpoints = [Checkpoint(Path(f"{step}.pt"), None) for step in range(len(states))]
    segments = Segments(checkpoints, [""], Roles())
    assert segments.cut_at(EDGES, Path("scratch"), most_bytes=10**6)
    return checkpoints, segments


def window(start, stop):
    return [(start <= index < stop) / (stop - start) for index in range(COUNT)]


def whole(mixture):
    return mixture.state(mixture.template.entries)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_any_weights_give_what_the_files_give(dtype):
    checkpoints, segments = segments_of([random_state(step, dtype) for step in range(COUNT)])
    blend = ((torch.tensor(window(0, 8)) + torch.tensor(window(4, 14)).double()) / 2).tolist()
    for weights in [window(0, 14), window(4, 13), window(1, 10), window(13, 14), blend]:
        found, expected = whole(segments.mixture(weights)), whole(Mixture(checkpoints, weights, Roles()))
        torch.testing.assert_close(found, expected)
        assert found["head.weight"] is found["embed.weight"]
        assert all(torch.equal(found[name], value) for name, value in FROZEN.items())
    stored = {name for path in Path("scratch").rglob("*.safetensors") for name in load_file(path)}
    assert "embed.weight" in stored
    assert not stored & FROZEN.keys()


def test_files_inside_a_segment_are_read_for_one_window_only(monkeypatch):
    checkpoints, segments = segments_of([random_state(step) for step in range(COUNT)])
    whole(segments.mixture(window(0, 14)))
    reads, read = Counter(), Checkpoint.read
    monkeypatch.setattr(Checkpoint, "read", lambda self, names: reads.update([self]) or read(self, names))
    for edges in [(0, 8), (4, 14), (8, 13)]:
        whole(segments.mixture(window(*edges)))
    assert {checkpoints.index(checkpoint) for checkpoint in reads} == {2, 3, 7, 12, 13}


def test_a_checkpoint_with_nan_spoils_only_its_own_windows():
    states = [random_state(step) for step in range(COUNT)]
    states[5]["embed.weight"][0, 0] = torch.nan
    _, segments = segments_of(states)
    for edges in [(0, 14), (4, 8)]:
        with pytest.raises(UnsoundError, match=r"5\.pt: 'embed\.weight' holds NaN"):
            whole(segments.mixture(window(*edges)))
    assert whole(segments.mixture(window(8, 14)))["embed.weight"].isfinite().all()
