"""Pixels from image files, and from Image and CompressedImage messages of any origin."""

import struct
import warnings
from contextlib import suppress
from io import BytesIO
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from PIL.JpegImagePlugin import JpegImageFile
from PIL.PngImagePlugin import PngImageFile
from PIL.TiffImagePlugin import TiffImageFile

from dcsam_ros.errors import InputError, about
from dcsam_ros.perception.images import MAX_SIDE

# Encoding: sample type, channels, and the conversion to grey or BGR. OpenCV names a Bayer pattern
# by its second row, and ROS by its first.
_PICTURES: dict[str, tuple[str, int, int | None]] = {
    "mono8": ("u1", 1, None),
    "8uc1": ("u1", 1, None),
    "mono16": ("u2", 1, None),
    "bgr8": ("u1", 3, None),
    "8uc3": ("u1", 3, None),
    "rgb8": ("u1", 3, cv2.COLOR_RGB2BGR),
    "bgra8": ("u1", 4, cv2.COLOR_BGRA2BGR),
    "8uc4": ("u1", 4, cv2.COLOR_BGRA2BGR),
    "rgba8": ("u1", 4, cv2.COLOR_RGBA2BGR),
    "bgr16": ("u2", 3, None),
    "rgb16": ("u2", 3, cv2.COLOR_RGB2BGR),
    "bayer_rggb8": ("u1", 1, cv2.COLOR_BayerBG2BGR),
    "bayer_bggr8": ("u1", 1, cv2.COLOR_BayerRG2BGR),
    "bayer_gbrg8": ("u1", 1, cv2.COLOR_BayerGR2BGR),
    "bayer_grbg8": ("u1", 1, cv2.COLOR_BayerGB2BGR),
    "yuv422": ("u1", 2, cv2.COLOR_YUV2BGR_UYVY),
    "uyvy": ("u1", 2, cv2.COLOR_YUV2BGR_UYVY),
    "yuv422_yuy2": ("u1", 2, cv2.COLOR_YUV2BGR_YUY2),
    "yuyv": ("u1", 2, cv2.COLOR_YUV2BGR_YUY2),
}
_DEPTHS = {"32fc1": "f4", "64fc1": "f8", "16uc1": "u2", "mono16": "u2"}
# compressed_depth_image_transport puts a format number and two quantisation terms before its PNG.
_DEPTH_HEADER = struct.Struct("<iff")


def read_image(path: Path) -> np.ndarray:
    """Read a PNG or JPEG file as 8-bit grey or BGR."""
    with about(path):
        return _picture(_decompress(path.read_bytes()))


def decode_image(message: Any) -> np.ndarray:
    """Read an Image or a CompressedImage as 8-bit grey or BGR."""
    if hasattr(message, "format"):
        return _picture(_decompress(bytes(message.data)))
    if message.encoding.lower() not in _PICTURES:
        raise InputError(f"the image encoding '{message.encoding}' is not supported")
    sample, channels, conversion = _PICTURES[message.encoding.lower()]
    pixels = _pixels(message, sample, channels)
    try:
        return _picture(pixels if conversion is None else cv2.cvtColor(pixels, conversion))
    except cv2.error:
        size = f"{message.width}x{message.height}"
        raise InputError(f"an image of {size} cannot be {message.encoding}") from None


def is_depth(message: Any) -> bool:
    encoding = message.format if hasattr(message, "format") else message.encoding
    return encoding.lower().startswith(("32fc1", "64fc1", "16uc1"))


def decode_depth(message: Any) -> np.ndarray:
    """Read a depth image, compressed or not, as float32 metres with NaN where there is none."""
    if hasattr(message, "format"):
        values = _decompress_depth(message.format.lower(), bytes(message.data))
    elif message.encoding.lower() in _DEPTHS:
        values = _pixels(message, _DEPTHS[message.encoding.lower()], 1)
    else:
        raise InputError(f"depth must be 32FC1 or 16UC1, not '{message.encoding}'")
    metres = values.astype(np.float32) / np.float32(1000 if values.dtype == np.uint16 else 1)
    metres[~(np.isfinite(metres) & (metres > 0))] = np.nan
    return metres


def _pixels(message: Any, sample: str, channels: int) -> np.ndarray:
    width, height = int(message.width), int(message.height)
    _check_size(width, height)
    kind = np.dtype((">" if message.is_bigendian else "<") + sample)
    row = width * channels * kind.itemsize
    step = int(message.step) or row
    data = np.frombuffer(message.data, np.uint8)
    if step < row or len(data) < step * height:
        raise InputError(
            f"a {width}x{height} {message.encoding} image needs {max(step, row) * height} bytes in "
            f"rows of at least {row}, but has {len(data)} in rows of {step}"
        )
    rows = np.ascontiguousarray(data[: step * height].reshape(height, step)[:, :row])
    pixels = rows.view(kind).astype(sample, copy=False)
    return pixels if channels == 1 else pixels.reshape(height, width, channels)


def _decompress(data: bytes) -> np.ndarray:
    # The header is read first, because a small file can unpack to gigabytes.
    _check_size(*_declared_size(data))
    pixels = cv2.imdecode(np.frombuffer(data, np.uint8), cv2.IMREAD_UNCHANGED)
    if pixels is None:
        raise InputError("the compressed image is damaged")
    return pixels


def _declared_size(data: bytes) -> tuple[int, int]:
    # Not PIL.Image.open: ultralytics replaces it with one that tries to install plugins.
    for reader in (PngImageFile, JpegImageFile, TiffImageFile):
        with suppress(SyntaxError, OSError, ValueError), warnings.catch_warnings(action="ignore"):
            return reader(BytesIO(data)).size
    raise InputError("the data is not a PNG or JPEG image")


def _decompress_depth(description: str, data: bytes) -> np.ndarray:
    if "rvl" in description:
        raise InputError("depth in the RVL format is not supported; use PNG")
    has_header = "compresseddepth" in description and not data.startswith(b"\x89PNG")
    values = _decompress(data[_DEPTH_HEADER.size :] if has_header else data)
    if values.dtype != np.uint16 or values.ndim != 2:
        raise InputError("compressed depth must be a 16-bit PNG of one channel")
    if has_header and description.startswith("32fc1"):
        _, scale, offset = _DEPTH_HEADER.unpack_from(data)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(values > 0, scale / (values - offset), np.nan)
    return values


def _picture(pixels: np.ndarray) -> np.ndarray:
    if pixels.dtype == np.uint16:
        # Sensors of 10 or 12 bits leave the top bits empty.
        pixels = (pixels >> max(int(pixels.max()).bit_length() - 8, 0)).astype(np.uint8)
    return cv2.cvtColor(pixels, cv2.COLOR_BGRA2BGR) if pixels.shape[2:] == (4,) else pixels


def _check_size(width: int, height: int) -> None:
    if not (0 < width <= MAX_SIDE and 0 < height <= MAX_SIDE):
        raise InputError(f"the image is {width}x{height}; each side must be 1 to {MAX_SIDE} pixels")
