"""Finding damage in an HDF5 file before it is read. Each check raises ``ValueError``.

HDF5 has no checksum on its heaps of strings, on the index of an array's chunks or on small arrays.
Damage there makes it loop for ever, or return wrong numbers. So a saved file ends in a seal, a hash
of all before it, which other readers ignore. A file without one has its structure checked.
"""

import hashlib
import math
import mmap
from pathlib import Path

import h5py

_MARK = b"\nlamb_long sha256\n"
_SEAL_SIZE = len(_MARK) + hashlib.sha256().digest_size
#: File systems lose data in blocks of this size, or multiples of it.
_BLOCK = 4096
#: A heap's signature and version. The heap, and each object in it, has a header of 16 bytes.
_HEAP, _HEADER = b"GCOL\x01\0\0\0", 16


def seal(contents: memoryview) -> bytes:
    """What is to follow these bytes in the file."""
    return _MARK + hashlib.sha256(contents).digest()


def verify(path: Path) -> None:
    """Check the file's seal or, failing that, its structure."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as contents:
        if (ending := contents[-_SEAL_SIZE:]).startswith(_MARK):
            with memoryview(contents)[:-_SEAL_SIZE] as body:
                if seal(body) != ending:
                    raise ValueError("its checksum does not match")
            return
        _check_heaps(contents)
        with h5py.File(path, "r") as tree:
            tree.visititems(lambda _, node: _check_array(node, contents))


def _check_heaps(contents: mmap.mmap) -> None:
    """Each heap must be filled exactly by its objects, and then its free space."""

    def number(at: int, size: int) -> int:
        return int.from_bytes(contents[at : at + size], "little")

    end = 0
    while (start := contents.find(_HEAP, end)) >= 0:
        at, end = start + _HEADER, start + number(start + 8, 8)
        while at + _HEADER <= end and number(at, 2):
            at += _HEADER + 8 * math.ceil(number(at + 8, 8) / 8)
        if at > end or (at + _HEADER <= end and at + number(at + 8, 8) != end):
            raise ValueError(f"the text at byte {start} is broken")


def _check_array(node: h5py.HLObject, contents: mmap.mmap) -> None:
    if not isinstance(node, h5py.Dataset):
        return
    if node.chunks:
        if _lacks_chunks(node):
            raise ValueError(f"part of {node.name} is missing")
    elif (size := node.id.get_storage_size()) and (start := node.id.get_offset()) is not None:
        array = range(start, start + size)
        blocks = range(start - start % _BLOCK, array.stop, _BLOCK)
        if any(_was_blanked(contents, at, array) for at in blocks):
            raise ValueError(f"part of {node.name} is blank")


def _lacks_chunks(array: h5py.Dataset) -> bool:
    """A chunk that the index has lost would read as NaN."""
    stored: list[h5py.h5d.StoreInfo] = []
    array.id.chunk_iter(stored.append)
    places = {chunk.chunk_offset for chunk in stored if chunk.byte_offset and chunk.size}
    counts = (math.ceil(n / each) for n, each in zip(array.shape, array.chunks, strict=True))
    return len(places) != math.prod(counts)


def _was_blanked(contents: mmap.mmap, at: int, array: range) -> bool:
    """Whether this block is all zeros that are not the array's own, as they stop at its edges.

    One edge will do if it cuts through the array.
    """
    end = at + _BLOCK
    if any(contents[at:end]):
        return False
    before, after = any(contents[at - 8 : at]), any(contents[end : end + 8])
    return (before and after) or (before and at - 8 in array) or (after and end + 7 in array)
