"""A table that grows as the run goes. It is only ever added to, or cut back."""

import io
import sys
import zlib
from pathlib import Path
from typing import Any, BinaryIO

from cosim.results._folder import COMPRESSED

_BUFFER_BYTES = 1 << 20


class GrowingTable:
    """`size` and `crc32` are of the bytes that are kept. The rest of the file is cut off.

    The file stays open. On Windows a spreadsheet can then open it only to read, and so cannot
    lock the run out.
    """

    def __init__(self, path: Path, size: int = 0, crc32: int = 0, spare_columns: int = 0) -> None:
        self.path, self.size, self.crc32 = path, size, crc32
        self._spare_columns = spare_columns
        self.file = path.open("ab", buffering=0)
        self.file.truncate(size)

    def append(self, rows: bytes) -> None:
        """Add lines of CSV, less the last columns if an earlier cosim began the table without."""
        if self._spare_columns:
            lines = (line.rsplit(b",", self._spare_columns)[0] for line in rows.splitlines())
            rows = b"".join(line + b"\n" for line in lines)
        if rows and self.path.name.endswith(COMPRESSED):
            import pyarrow as pa

            # Frames laid end to end are one valid file, so it can be cut after any of them.
            rows = pa.Codec("zstd", 1).compress(rows, asbytes=True)
        left = memoryview(rows)
        while left:
            left = left[self.file.write(left) :]
        self.size, self.crc32 = self.size + len(rows), zlib.crc32(rows, self.crc32)


def open_rows(path: Path, size: int | None = None) -> BinaryIO:
    """Open the CSV text in a table's first `size` bytes, or in all of them."""
    stream: BinaryIO = io.BufferedReader(_Start(path, size), _BUFFER_BYTES)
    if path.name.endswith(COMPRESSED):
        import pyarrow as pa

        stream = io.BufferedReader(pa.CompressedInputStream(stream, "zstd"), _BUFFER_BYTES)
    return stream


class _Start(io.RawIOBase):
    """The first bytes of a file. What follows was written after the summary."""

    def __init__(self, path: Path, size: int | None) -> None:
        self._file = path.open("rb", buffering=0)
        self._left = sys.maxsize if size is None else size
        self._is_text = not path.name.endswith(COMPRESSED)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._file.read(min(len(buffer), self._left))
        # A power cut leaves zeros, which a CSV reader would take for the end of a number.
        if self._is_text and b"\0" in data:
            raise ValueError("it holds zero bytes")
        buffer[: len(data)] = data
        self._left -= len(data)
        return len(data)

    def close(self) -> None:
        self._file.close()
        super().close()
