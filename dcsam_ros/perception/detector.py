"""Object detection with ultralytics, and the choice of frames to run it on."""

import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from dcsam_ros.errors import DcsamError, InputError
from dcsam_ros.perception.config import DetectorSettings
from dcsam_ros.perception.images import Image, colour
from dcsam_ros.slam.inputs import Detection

# Left alone, these libraries report usage over the network and run pip by themselves.
QUIET_ENVIRONMENT = {
    "YOLO_AUTOINSTALL": "false",
    "YOLO_VERBOSE": "false",
    "OPENVINO_TELEMETRY_OPTOUT": "1",
}


class Detector:
    """Any model that ultralytics loads. A bad model or device fails here, not on a later frame."""

    def __init__(self, settings: DetectorSettings | None = None) -> None:
        self.settings = settings or DetectorSettings()
        model = Path(self.settings.model).expanduser()
        ultralytics = _import_ultralytics(offline=model.exists())
        if not self.settings.model or not model.exists():
            _check_downloadable(self.settings.model)
        try:
            self._model = ultralytics.YOLO(str(model), task="detect")
            self.detect(np.zeros((64, 64), np.uint8))  # exported models load on first use
        except ImportError as error:
            raise DcsamError(f"{model}: this kind of model needs a package: {error}") from error
        except Exception as error:  # each backend has exceptions of its own
            cause = " ".join(str(error).split())[:200] or type(error).__name__
            raise InputError(f"{model}: cannot run this model: {cause}") from error

    def detect(self, image: Image) -> list[Detection]:
        """The boxes in a grey or BGR image, in its pixels, most confident first."""
        (result,) = self._model.predict(
            colour(image),
            conf=self.settings.confidence,
            device=self.settings.device or None,
            agnostic_nms=True,  # a van is one object, not a car and a truck
            verbose=False,
        )
        return [
            Detection(result.names[int(label)], score, box=(x1, y1, x2, y2))
            for x1, y1, x2, y2, score, label in result.boxes.data.tolist()
            if x2 > x1 and y2 > y1
        ]


class DetectionSchedule:
    """Picks the first frame in each 1/rate seconds of data, so every replay picks the same ones."""

    def __init__(self, rate: float) -> None:
        self._rate = rate
        self._slot: int | None = None

    def due(self, stamp: float) -> bool:
        # The margin keeps round stamps such as 0.6 off the slots' edges, where rounding decides.
        slot = math.floor((stamp + 0.00037) * self._rate)
        previous, self._slot = self._slot, slot
        return self._rate == 0 or slot != previous


def _import_ultralytics(offline: bool) -> Any:
    for name, value in QUIET_ENVIRONMENT.items():
        os.environ.setdefault(name, value)
    if offline:
        os.environ.setdefault("YOLO_OFFLINE", "true")
    try:
        import ultralytics
    except ImportError as error:
        raise DcsamError(
            f"the detector needs the 'yolo' extra ({error}); "
            "run pip install '.[yolo]' in the dcsam_ros checkout"
        ) from error
    return ultralytics


def _check_downloadable(name: str) -> None:
    from ultralytics.utils import ONLINE, WEIGHTS_DIR
    from ultralytics.utils.downloads import GITHUB_ASSETS_NAMES

    advice = "give the path of a .pt or .onnx file or of an OpenVINO folder"
    if name not in GITHUB_ASSETS_NAMES:
        raise InputError(f"there is no model '{name}'; {advice}, or a name such as yolo11n.pt")
    if not ONLINE and not (WEIGHTS_DIR / name).exists():
        raise InputError(f"the model '{name}' cannot be downloaded while offline; {advice}")
