"""Bounded, deterministic samples of frames that may be too large or too many to read whole."""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from solvers.core.arrays import Array, Box, Shape

Place = tuple[int, Box]
"""A frame's index, and a box in it."""

_DENSE_LATTICE = 64
_SAMPLE_PIXELS = 512 * 512


def crop_shape(shape: Sequence[int], pixels: int, least: Sequence[int] | None = None) -> Shape:
    """The most nearly cubic part of `shape` with about `pixels` pixels, and no side under `least`."""
    sides = list(shape)
    room = float(pixels)
    for done, axis in enumerate(np.argsort(shape, kind="stable")):
        side = max(round(room ** (1 / (len(shape) - done))), least[axis] if least else 1)
        sides[axis] = min(shape[axis], side)
        room /= sides[axis]
    return tuple(sides)


def lattice(shape: Sequence[int], crop: Sequence[int], most: int) -> list[Box]:
    """At most `most` boxes of shape `crop`, spread evenly over `shape`. With no limit, they cover it."""
    counts = [
        math.ceil(size / side - 0.25 * (most < math.prod(shape)))
        for size, side in zip(shape, crop, strict=True)
    ]
    while math.prod(counts) > most:
        counts[counts.index(max(counts))] -= 1
    spans = []
    for size, side, count in zip(shape, crop, counts, strict=True):
        centres = (np.arange(count) + 0.5) * size / count
        starts = np.clip(np.round(centres - side / 2), 0, size - side).astype(int).tolist()
        spans.append([slice(start, start + side) for start in starts])
    return list(itertools.product(*spans))


def sample(read: Callable[[Place], Array], frames: int, shape: Shape, crop: Shape, most: int) -> list[Place]:
    """At most `most` places spread over a stack, where `read` gives data. Empty only if there is none."""
    per_frame = max(most // frames, 1)

    def spread(frame_count: int, box_count: int) -> list[Place]:
        indices = evenly(frames, frame_count)
        boxes = lattice(shape, crop, max(box_count, most))
        if box_count >= most:
            return [(index, box) for index in indices for box in boxes]
        # Each frame gives other boxes, so that the stack's sample still covers the field.
        turns = evenly(len(boxes), box_count)
        return [(index, boxes[(k + turn) % len(boxes)]) for k, index in enumerate(indices) for turn in turns]

    # A mosaic or a damaged stack may have its data anywhere, so the search widens until it finds some.
    places: list[Place] = []
    for wider, (frame_count, box_count) in enumerate(
        [
            (most, per_frame),
            (2 * most, _DENSE_LATTICE // min(frames, 2 * most) + 1),
            (frames, math.prod(shape)),
        ]
    ):
        candidates = spread(frame_count, box_count)
        filled = [int(np.count_nonzero(np.isfinite(read(place)))) for place in candidates]
        places = [place for place, n in zip(candidates, filled, strict=True) if n and 2 * n >= max(filled)]
        if places and (wider or 2 * min(filled) >= math.prod(crop)):
            break
    return [places[k] for k in evenly(len(places), most)]


def patches_of(read: Callable[[Place], Array], frames: int, shape: Shape) -> list[Array]:
    """A few patches of one shape that stand for a stack. A small frame is taken whole."""
    crop = shape if math.prod(shape) <= _SAMPLE_PIXELS else crop_shape(shape, _SAMPLE_PIXELS // 4)
    most = min(max(_SAMPLE_PIXELS // math.prod(crop), 1), 16)
    return [read(place) for place in sample(read, frames, shape, crop, most)]


def boxes_of(image: Array) -> list[Box]:
    """The whole of a small image, and of a large one some crops that hold data."""
    if image.size <= _SAMPLE_PIXELS:
        return [tuple(slice(n) for n in image.shape)]
    crop = crop_shape(image.shape, _SAMPLE_PIXELS // 16 * (image.ndim - 1) ** 3)
    places = sample(
        lambda place: image[place[1]], 1, image.shape, crop, max(_SAMPLE_PIXELS // math.prod(crop), 1)
    )
    return [box for _, box in places]


def evenly(count: int, most: int) -> list[int]:
    """At most `most` of the indices below `count`, evenly spaced."""
    taken = min(count, most)
    return [(2 * k + 1) * count // (2 * taken) for k in range(taken)]


def block_means(values: Array, pixels: int) -> Array:
    """The means of blocks of about `pixels` pixels. NaN where fewer than half of a block's are valid."""
    block = crop_shape(values.shape, pixels)
    means = _block_sums(values, block) / math.prod(block)
    if np.isfinite(means).all():
        return means
    valid = np.isfinite(values)
    sums, counts = _block_sums(np.where(valid, values, 0), block), _block_sums(valid, block)
    return np.where(2 * counts > math.prod(block), sums / np.maximum(counts, 1), np.nan)


def _block_sums(values: Array, block: Shape) -> Array:
    for axis, side in enumerate(block):
        count, before = values.shape[axis] // side, (slice(None),) * axis
        split = (*values.shape[:axis], count, side, *values.shape[axis + 1 :])
        with np.errstate(invalid="ignore"):
            values = values[(*before, slice(count * side))].reshape(split).sum(axis + 1, np.float64)
    return values
