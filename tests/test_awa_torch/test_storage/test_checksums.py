"""A file that is damaged but keeps its length never gives wrong weights."""

import pytest
import torch
from safetensors.torch import load_file
from torch import nn

import awa_torch as awa
from awa_torch._storage.format.tensors import READ_ERRORS, TensorFile, write_tensors
from recordings import Tape, Wave, flip_a_bit, wavy
from toys import Clock, record

METHODS = pytest.mark.parametrize("method", ["bern", "race"])


def test_no_flipped_bit_of_a_file_goes_unnoticed(tmp_path):
    path, tensors = tmp_path / "file", {"a": torch.arange(3.0), "b": torch.tensor([True])}
    write_tensors(path, tensors, first=3, last=12, size=10)
    torch.testing.assert_close(load_file(path), tensors)
    whole = path.read_bytes()
    for place in range(len(whole)):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 1 << place % 8]) + whole[place + 1 :])
        with pytest.raises(READ_ERRORS):
            dict(TensorFile.open(path).read(["a", "b"]))


def test_a_file_of_many_pieces_is_checked_to_its_end(tmp_path):
    write_tensors(tmp_path / "file", {"a": torch.arange(300_001.0)})
    assert dict(TensorFile.open(tmp_path / "file").read(["a"]))["a"][-1] == 300_000
    flip_a_bit(tmp_path / "file")
    with pytest.raises(OSError, match="checksum"):
        TensorFile.open(tmp_path / "file").checked()


@METHODS
def test_a_damaged_snapshot_is_named_and_left_out(tmp_path, method):
    averager = record(model := Clock(), tmp_path, 6, method=method)
    averager.state_dict()  # waits for the writer
    flip_a_bit(victim := next(averager.run_dir.glob("[sm]*3-a0*")))
    with pytest.warns(awa.AwaWarning, match=f"{victim.name} does not match its checksum"):
        assert averager.finish().steps == [1, 2, 4, 5, 6]
    averager.load("uniform")
    assert model.time.item() == pytest.approx({"bern": 3.6, "race": 3.5}[method])


@METHODS
@pytest.mark.parametrize(
    ("which", "file"), [("final", "final"), ("adaptive", "adaptive"), ("uniform", "base")]
)
def test_a_damaged_model_is_refused(tmp_path, method, which, file):
    model = Clock()
    model.frozen = nn.Parameter(torch.ones(3), requires_grad=False)
    averager = record(model, tmp_path, 6, method=method)
    averager.finish()
    flip_a_bit(next(averager.run_dir.glob(f"{file}*.safetensors")))
    model.time.data.fill_(-1)
    with pytest.raises(OSError, match="checksum"):
        averager.load(which)
    assert (model.time, model.frozen.tolist()) == (-1, [1, 1, 1])


@pytest.mark.parametrize(
    ("pattern", "lost"), [("base-*", []), ("mean-*16-a0*", [13, 14, 15, 16]), ("sum-*", [17, 18])]
)
def test_a_run_never_goes_on_from_a_damaged_file(tmp_path, recwarn, pattern, lost):
    model = Wave()
    model.frozen = nn.Parameter(torch.ones(3), requires_grad=False)
    tape = Tape(tmp_path, model=model, every=4).run_to(18, 18)
    tape.crash()
    flip_a_bit(next(tape.recording.folder.glob(pattern)))
    resumed = Tape(tmp_path, model=model, saved=tape.saved, every=4).run_to(30).stop()
    assert any("damaged" in str(warning.message) for warning in recwarn) == bool(lost)
    assert resumed.window(0, 2, "frozen").tolist() == [1, 1, 1]
    others = torch.stack([wavy(step) for step in range(1, 31) if step not in lost])
    torch.testing.assert_close(resumed.window(0, len(resumed.steps)), others.mean(0))
