"""Record a model and read its windows back, with no scoring in between."""

import errno
import math
from contextlib import contextmanager
from unittest import mock

import torch
from torch import nn

from awa_torch._model.ranks import Ranks
from awa_torch._model.state import ModelState
from awa_torch._storage.format import atomic
from awa_torch._storage.format.ledger import Ledger
from awa_torch._storage.reading.timeline import Timeline
from awa_torch._storage.recording.recorder import Recording


def wavy(step):
    return (1 + 0.1 * torch.sin(0.37 * step + torch.arange(8.0, dtype=torch.float64, device="cpu"))).float()


def flip_a_bit(path):
    """In the last number that the file holds."""
    content = bytearray(path.read_bytes())
    content[-2] ^= 8
    path.write_bytes(content)


@contextmanager
def full_disk():
    """No file of a run can be written. Others can, such as the checkpoints."""
    with mock.patch.object(atomic, "uuid") as uuid:  # every write begins by naming its scratch folder
        uuid.uuid4.side_effect = OSError(errno.ENOSPC, "No space left on device")
        yield


class Wave(nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.zeros(8))


class Tape:
    """A recording of a model whose `weight` is `path(step)`."""

    def __init__(self, folder, path=wavy, *, model=None, saved=None, **options):
        options = {"kind": "means", "every": 1, "limit": 32, "plan": math.inf, "may_stop": False} | options
        self.model, self.path = model or Wave(), path
        self.state, step = ModelState(self.model), saved["ledger"]["step"] if saved else 0
        if saved:
            self.put(step)
        ledger = Ledger(options["kind"], options["every"], options["limit"], step, step)
        plan = options["plan"], options["may_stop"]
        ledger.plan(*plan)
        ledger.sum_every = options.get("sum_every", 1)
        device = torch.device(options.get("sum_device") or "cpu")
        self.recording = Recording(self.state, Ranks(), folder, ledger, device, saved, None, *plan)

    def put(self, step):
        self.model.weight.data.copy_(self.path(step))

    def run_to(self, last, checkpoint_every=None):
        for step in range(self.recording.ledger.step + 1, last + 1):
            self.put(step)
            self.recording.step(step)
            if checkpoint_every and step % checkpoint_every == 0:
                self.saved = self.recording.state_dict()
        return self

    def stop(self):
        self.recording.close(paused=False)
        self.timeline = Timeline(self.recording.folder, Ranks(), self.state.variables())
        return self

    def crash(self):
        """Leave the folder as a kill would, once the write under way is over."""
        self.recording._writer.close()
        self.recording._locks.close()

    @property
    def steps(self):
        return [segment.last for segment in self.timeline.segments]

    def weights(self, start, stop):
        sizes = [s.size * (start <= place < stop) for place, s in enumerate(self.timeline.segments)]
        return torch.tensor(sizes, dtype=torch.float64, device="cpu") / sum(sizes)

    def window(self, start, stop, name="weight"):
        mixture = self.timeline.mixture(self.weights(start, stop))
        return (self.timeline.whole(self.timeline.last) | mixture)[name]

    def true_mean(self, first, last):
        return torch.stack([self.path(step).double() for step in range(first, last + 1)]).mean(0)

    def assert_true_means(self, rtol=1e-5):
        for place, segment in enumerate(self.timeline.segments):
            assert segment.size == segment.last - segment.first + 1
            expected = self.true_mean(segment.first, segment.last)
            torch.testing.assert_close(self.window(place, place + 1).double(), expected, rtol=rtol, atol=0)

    def assert_same_as(self, other):
        assert self.steps == other.steps
        for place in range(len(self.steps)):
            assert torch.equal(self.window(place, place + 1), other.window(place, place + 1))
