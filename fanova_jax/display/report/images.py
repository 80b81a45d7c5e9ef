"""A report's figures as PNG files."""

import struct
import zlib

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
# Eight bits for each of red, green and blue, and no interlacing.
_FORM = 8, 2, 0, 0, 0


def opaque_png(figure: Figure, dpi: float) -> bytes:
    """Of a figure with a solid background, which keeps this resolution.

    Pillow tries five filters on every row. Flat colours pack tighter with none, in a quarter of the
    time.
    """
    figure.set_dpi(dpi)
    (canvas := FigureCanvasAgg(figure)).draw()
    pixels = np.asarray(canvas.buffer_rgba())
    height, width, _ = pixels.shape
    rows = np.zeros((height, 1 + 3 * width), np.uint8)  # each starts with its filter
    for channel in range(3):
        rows[:, 1 + channel :: 3] = pixels[..., channel]
    header = struct.pack(">2I5B", width, height, *_FORM)
    chunks = {b"IHDR": header, b"IDAT": zlib.compress(rows.data, 3), b"IEND": b""}
    return _SIGNATURE + b"".join(_chunk(*pair) for pair in chunks.items())


def _chunk(kind: bytes, data: bytes) -> bytes:
    return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
