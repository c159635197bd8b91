"""Several runs of bytes as one, which comes apart again with no copying."""

import itertools
from array import array

Bytes = bytes | bytearray | memoryview


def bundle(*parts: "Bytes | array[int]") -> bytes:
    sizes = array("Q", [len(parts), *(memoryview(part).nbytes for part in parts)])
    return b"".join([sizes, *parts])


def unbundle(data: Bytes) -> list[memoryview]:
    view = memoryview(data)
    start = 8 + 8 * view[:8].cast("Q")[0]
    edges = itertools.accumulate(view[8:start].cast("Q"), initial=start)
    return [view[first:end] for first, end in itertools.pairwise(edges)]
