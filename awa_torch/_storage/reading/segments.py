"""Stretches of a run, as combinations of its files."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import reduce

from awa_torch._storage.format.tensors import TensorFile


@dataclass(frozen=True)
class Segment:
    """The mean of `size` iterates. `shares` add up to `size`, and `file` holds what is not averaged."""

    first: int
    last: int
    size: int
    shares: tuple[tuple[TensorFile, int], ...]
    file: TensorFile
    batch: str | None = None

    @classmethod
    def of(cls, file: TensorFile, batch: str | None = None) -> "Segment":
        return cls(file.first, file.last, file.size, ((file, file.size),), file, batch)

    @classmethod
    def between(cls, earlier: TensorFile, later: TensorFile, diverged: Collection[int]) -> "Segment":
        """The iterates that one mean has and an earlier one of its chain lacks."""
        size = later.size - earlier.size
        before = later.last - size if later.last - size in diverged else earlier.last
        return cls(before + 1, later.last, size, ((later, later.size), (earlier, -earlier.size)), later)

    def joined(self, later: "Segment") -> "Segment":
        size, shares = self.size + later.size, self.shares + later.shares
        return Segment(self.first, later.last, size, shares, later.file, later.batch)

    def without_last(self, final: TensorFile) -> "Segment":
        return Segment(self.first, self.last - 1, self.size - 1, (*self.shares, (final, -1)), self.file)


def of_means(files: Sequence[TensorFile], diverged: Collection[int]) -> list[Segment]:
    """Split a run at the last step of each file. They are in order."""
    segments: list[Segment] = []
    for file in files:
        earlier = segments[-1].file if segments else None
        if earlier is None or earlier.last < file.first:
            segments.append(Segment.of(file))
        elif earlier.first == file.first and earlier.size < file.size:
            segments.append(Segment.between(earlier, file, diverged))
    return segments


def joined_at(segments: Sequence[Segment], edges: Collection[int]) -> list[Segment]:
    """Join the segments between one edge and the next."""
    joined, waiting = [], []
    for segment in segments:
        waiting.append(segment)
        if segment.last in edges:
            joined.append(reduce(Segment.joined, waiting))
            waiting = []
    return joined


def ending_in(segments: list[Segment], final: Segment | None, is_iterate: bool, limit: int) -> list[Segment]:
    """Give the final weights a segment of their own, so that the list splits the run without overlap."""
    segments = list(segments)
    if final is not None:
        if is_iterate and segments and segments[-1].last == final.last:
            before = segments.pop()
            segments += [before.without_last(final.file)] if before.size > 1 else []
        segments.append(final)
    while len(segments) > limit:
        # Fine steps matter most at the two ends of a run.
        middle = len(segments) // 2
        segments[middle - 1 : middle + 1] = [segments[middle - 1].joined(segments[middle])]
    return segments
