"""Build tf2_msgs and vision_msgs, which have no wheels, into this Python's environment.

The types are wire-compatible with the real packages. With ROS installed, use those instead.
"""

import os
import re
import subprocess
import sys
import sysconfig
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

PREFIX = Path(sys.prefix)


def repair_include_paths() -> None:
    """The wheels' CMake files name the include folders of the machine that built them."""
    includes = f"{sysconfig.get_path('include')};{np.get_include()}"
    for path in PREFIX.glob("share/*/cmake/*_pyExport.cmake"):
        text = path.read_text()
        path.write_text(re.sub(r'(?<=INTERFACE_INCLUDE_DIRECTORIES ")[^"]*', includes, text))


def build(source: Path) -> None:
    environment = os.environ | {
        "AMENT_PREFIX_PATH": str(PREFIX),
        "CMAKE_PREFIX_PATH": str(PREFIX),
        "PATH": f"{PREFIX / 'bin'}{os.pathsep}{os.environ['PATH']}",
    }
    options = [
        f"-DCMAKE_INSTALL_PREFIX={PREFIX}",
        f"-DPython3_EXECUTABLE={sys.executable}",
        "-DBUILD_TESTING=OFF",
    ]
    with tempfile.TemporaryDirectory() as folder:
        for step in (
            ["-S", str(source), "-B", folder, *options],
            ["--build", folder, "--parallel", str(os.cpu_count() or 1)],
            ["--install", folder],
        ):
            done = subprocess.run(["cmake", *step], env=environment, capture_output=True, text=True)
            if done.returncode:
                sys.exit(f"{done.stdout}{done.stderr}\ncould not build {source.name}")


if __name__ == "__main__":
    print("Building tf2_msgs and vision_msgs; this takes a minute or two.", flush=True)
    repair_include_paths()
    with ThreadPoolExecutor() as pool:
        list(pool.map(build, [path.parent for path in Path(__file__).parent.glob("*/package.xml")]))
