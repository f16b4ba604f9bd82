"""The codecs that bags use."""

import shutil
import sys
from pathlib import Path

import lz4.frame

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd


def decompress(codec: str, data: bytes) -> bytes:
    if codec not in ("", "lz4", "zstd"):
        raise ValueError(f"the compression '{codec}' is not supported")
    return (zstd if codec == "zstd" else lz4.frame).decompress(data) if codec else data


def unpack(source: Path, target: Path) -> None:
    with zstd.open(source) as packed, target.open("wb") as file:
        shutil.copyfileobj(packed, file)
