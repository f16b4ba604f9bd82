"""The picture of what the detector saw."""

import zlib
from collections.abc import Sequence

import cv2
import numpy as np

from dcsam_ros.perception.images import Image, colour
from dcsam_ros.slam.inputs import Detection

# Blue, green, red; all light enough for black text.
PALETTE = ((233, 180, 86), (0, 159, 230), (130, 210, 90), (66, 228, 240), (200, 150, 230))
FONT = cv2.FONT_HERSHEY_SIMPLEX


def annotate(image: Image, detections: Sequence[Detection]) -> Image:
    """A BGR copy with each box, its class, its score and, where it is known, its range."""
    canvas = colour(image).copy()
    height, width = canvas.shape[:2]
    scale = max(0.4, height / 1000)
    for detection in sorted(detections, key=lambda d: d.confidence):
        if detection.box is None:
            continue
        x1, y1, x2, y2 = np.clip(detection.box, 0, [width - 1, height - 1] * 2).astype(int).tolist()
        shade = PALETTE[zlib.crc32(detection.class_name.encode()) % len(PALETTE)]
        label = f"{detection.class_name} {detection.confidence:.2f}"
        if detection.position is not None:
            label += f"  {np.linalg.norm(detection.position):.1f} m"
        (text_width, text_height), descent = cv2.getTextSize(label, FONT, scale, 1)
        x, y = max(min(x1, width - text_width - 4), 0), max(y1, text_height + descent + 2)
        cv2.rectangle(canvas, (x1, y1), (x2, y2), shade, 1 if detection.position is None else 2)
        cv2.rectangle(
            canvas, (x, y - text_height - descent - 2), (x + text_width + 4, y), shade, -1
        )
        cv2.putText(canvas, label, (x + 2, y - descent), FONT, scale, (0, 0, 0), 1, cv2.LINE_AA)
    return canvas
