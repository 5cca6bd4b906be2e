"""Chunks: pieces of a sample whose sums depend on nothing but their own description."""

import hashlib
import math
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from rtegrad._model.arrays import Array

Sums: TypeAlias = dict[str, Array]

# Bounds on a chunk's modelled cost: long enough to hide its set-up, short enough to share out.
_SHORTEST_SECONDS, _LONGEST_SECONDS = 0.8, 10.0
_CHUNKS_A_PASS = 32768  # beyond this many, chunks grow

this_thread = threading.local()  # its `cancelled` event, where it has one, ends a chunk early


@dataclass(frozen=True)
class Chunk:
    """Samples `start` to `stop` of the `total` that one replicate takes in one pass."""

    stream: tuple[int, ...]  # the seed, and labels that set this replicate and pass apart
    total: int
    start: int
    stop: int
    seconds: float = 0.0  # of modelled cost

    @property
    def size(self) -> int:
        return self.stop - self.start

    def in_groups_of(self, size: int) -> "Chunk":
        """The same share of the replicate, counted in whole groups of samples."""
        return Chunk(self.stream, self.total // size, self.start // size, self.stop // size)

    def shared_keys(self, count: int) -> Array:
        """Keys that all chunks of the same replicate and pass agree on."""
        return _keys(self.stream, count)

    def batches(self, size: int, multiple_of: int = 1) -> Iterator[tuple[int, Array]]:
        """The size and three keys of each of the even batches that make up the chunk."""
        count = multiple_of * math.ceil(self.size / (size * multiple_of))
        keys = _keys((*self.stream, self.start), 3 * count).reshape(count, 3)
        for batch_size, batch_keys in zip(even_parts(self.size, count), keys, strict=True):
            stop_if_cancelled()
            if batch_size:
                yield batch_size, batch_keys


def _keys(stream: tuple[int, ...], count: int) -> Array:
    """A hash of the labels. NumPy's SeedSequence would cost a short chunk several percent."""
    digest = hashlib.shake_128(" ".join(map(str, stream)).encode()).digest(8 * count)
    return np.frombuffer(digest, "<u8")


def stop_if_cancelled() -> None:
    cancelled = getattr(this_thread, "cancelled", None)
    if cancelled is not None and cancelled.is_set():
        raise CancelledError


def even_parts(total: int, parts: int) -> Iterator[int]:
    return (total // parts + (part < total % parts) for part in range(parts))


def chunk_seconds(pass_seconds: float) -> float:
    return min(max(pass_seconds / _CHUNKS_A_PASS, _SHORTEST_SECONDS), _LONGEST_SECONDS)


@dataclass(frozen=True)
class Chunks(Sequence[Chunk]):
    """The even chunks of one replicate, which are made only when they are asked for."""

    stream: tuple[int, ...]
    total: int
    parts: int
    sample_seconds: float

    def __len__(self) -> int:
        return self.parts

    def __getitem__(self, number: Any) -> Any:
        number = range(self.parts)[number]
        size, larger = divmod(self.total, self.parts)
        start, size = number * size + min(number, larger), size + (number < larger)
        return Chunk(self.stream, self.total, start, start + size, size * self.sample_seconds)


def split(
    stream: tuple[int, ...], total: int, replicates: int, sample_seconds: float
) -> list[Chunks]:
    """The chunks of each replicate. Their bounds do not depend on where they will run."""
    longest = max(chunk_seconds(total * sample_seconds) / sample_seconds, 16)
    return [
        Chunks((*stream, replicate), share, math.ceil(share / longest), sample_seconds)
        for replicate, share in enumerate(even_parts(total, replicates))
    ]


def accumulate(left: Sums, right: Sums) -> Sums:
    """Add `right` into `left`, which must not be needed again."""
    for name, values in right.items():
        if name in left:
            left[name] += values
        else:
            left[name] = values.copy()
    return left
