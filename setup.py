import zlib
from importlib.util import find_spec
from pathlib import Path

from setuptools import Extension, find_packages, setup

NAME = "dcsam_ros"


def shared(folder: str, pattern: str) -> tuple[str, list[str]]:
    return f"share/{NAME}/{folder}", sorted(str(path) for path in Path(folder).glob(pattern))


SOURCES = sorted(Path(NAME, "slam", "core").rglob("*.p[xy][ix]"))
# Without Cython or a compiler, numpy does the work of this module.
KERNELS = Extension(
    f"{NAME}.slam.core._kernels",
    [f"{NAME}/slam/core/_kernels.pyx"],
    define_macros=[("CHECKSUM", str(zlib.crc32(b"".join(map(Path.read_bytes, SOURCES)))))],
    extra_compile_args=["-O3", "-g0"],
    optional=True,
)
COMPILED = {"ext_modules": [KERNELS], "options": {"build_ext": {"cython_c_in_temp": True}}}

setup(
    name=NAME,
    version="0.1.0",
    description="Semantic SLAM for ROS 2 on a discrete-continuous factor graph solver",
    license="BSD-3-Clause",
    maintainer="the dcsam_ros maintainers",
    maintainer_email="maintainers@users.noreply.dcsamros.example",
    python_requires=">=3.11",
    packages=find_packages(include=[NAME, f"{NAME}.*"]),
    package_data={
        NAME: [
            "py.typed",
            "slam/core/*.pyx",
            "slam/core/kernels/*.pxi",
            "io/report/page/*.html",
            "io/report/page/*.js",
        ]
    },
    **COMPILED if find_spec("Cython") else {},
    data_files=[
        ("share/ament_index/resource_index/packages", [f"resource/{NAME}"]),
        (f"share/{NAME}", ["package.xml"]),
        shared("config", "*.*ml"),
        shared("launch", "*.launch.py"),
        shared("rviz", "*.rviz"),
    ],
    install_requires=[
        'backports.zstd>=1; python_version < "3.14"',
        "gtsam>=4.3,<4.4",
        "lz4>=4",
        "matplotlib>=3.7",
        "numpy>=1.26",
        "opencv-python-headless>=4.6",
        "pillow>=9",
        "plotly>=5.4",
        "pymap3d>=2.5",
        "PyYAML>=6",
        "rosbags>=0.11.9",
        "scipy>=1.11",
        "tqdm>=4.64",
    ],
    extras_require={
        "yolo": ["ultralytics>=8.3", "openvino>=2024"],
        "test": ["pytest>=9", "hypothesis"],
    },
    entry_points={
        "console_scripts": [
            "dcsam = dcsam_ros.cli.main:main",
            "dcsam_node = dcsam_ros.ros.programs:slam",
            "dcsam_player = dcsam_ros.ros.programs:player",
            "dcsam_odometry = dcsam_ros.ros.programs:odometry",
            "dcsam_detector = dcsam_ros.ros.programs:detector",
            "dcsam_fleet = dcsam_ros.ros.programs:fleet",
        ]
    },
)
