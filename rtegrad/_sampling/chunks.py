"""Chunks: pieces of a sample whose sums depend on nothing but their own description."""

import hashlib
import math
import threading
from collections.abc import Iterator
from concurrent.futures import CancelledError
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from rtegrad._model.arrays import Array

Sums: TypeAlias = dict[str, Array]

# Bounds on a chunk's modelled cost: long enough to hide a scheduler, short enough to repeat.
_SHORTEST_SECONDS, _LONGEST_SECONDS = 0.8, 10.0
_CHUNKS_A_PASS = 4096  # beyond this many, chunks grow

this_thread = threading.local()  # its `cancelled` event, where it has one, ends a chunk early


@dataclass(frozen=True)
class Chunk:
    """Samples `start` to `stop` of the `total` that one replicate takes in one pass."""

    stream: tuple[int, ...]  # the seed, and labels that set this replicate and pass apart
    total: int
    start: int
    stop: int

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


def split(
    stream: tuple[int, ...], total: int, replicates: int, sample_seconds: float
) -> list[Iterator[Chunk]]:
    """The chunks of each replicate. Their bounds do not depend on where they will run."""
    longest = max(chunk_seconds(total * sample_seconds) / sample_seconds, 16)

    def chunks_of(replicate: int, share: int) -> Iterator[Chunk]:
        start = 0
        for size in even_parts(share, math.ceil(share / longest)):
            yield Chunk((*stream, replicate), share, start, start + size)
            start += size

    return [chunks_of(*numbered) for numbered in enumerate(even_parts(total, replicates))]


def accumulate(left: Sums, right: Sums) -> Sums:
    """Add `right` into `left`, which must not be needed again."""
    for name, values in right.items():
        if name in left:
            left[name] += values
        else:
            left[name] = values.copy()
    return left
