"""Presets: ROS parameter files that the node and the command read alike."""

import difflib
import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, TypeVar

import yaml

from dcsam_ros.errors import ConfigError
from dcsam_ros.io.files.atomic import write_text
from dcsam_ros.io.files.text import read_text
from dcsam_ros.io.params.node_settings import (
    DetectorNodeSettings,
    OdometryNodeSettings,
    SlamNodeSettings,
)
from dcsam_ros.perception.config import DetectorSettings, OdometrySettings, PerceptionConfig
from dcsam_ros.settings import Settings
from dcsam_ros.slam.config import Config
from dcsam_ros.slam.core.class_model import class_settings

S = TypeVar("S", bound=Settings)

SLAM_NODE, ODOMETRY_NODE, DETECTOR_NODE = "dcsam", "dcsam_odometry", "dcsam_detector"
_SECTION = "ros__parameters"
_WILDCARDS = ("*", "**")
_OF_EVERY_NODE = ("use_sim_time", "start_type_description_service", "qos_overrides")


def share_folder() -> Path:
    """The folder that holds config/, launch/ and rviz/, in a checkout or an installation."""
    above = Path(__file__).resolve().parents
    for folder in (above[3], *(prefix / "share" / "dcsam_ros" for prefix in above)):
        if (folder / "package.xml").is_file() and (folder / "config").is_dir():
            return folder
    raise ConfigError("the presets are missing from this installation; install dcsam_ros again")


def preset_names() -> list[str]:
    return sorted(path.stem for path in (share_folder() / "config").glob("*.yaml"))


def load_config(name_or_file: str | Path = "kitti", namespace: str | None = None) -> Config:
    """Read a preset by its name, or any parameter file by its path.

    A file holds only changes: to the defaults, or to the preset that its `config` names.
    """
    node = load_settings(SlamNodeSettings(config=""), name_or_file, SLAM_NODE, Config(), namespace)
    if node.config and node.config.lower() not in preset_names():
        presets = ", ".join(preset_names())
        raise ConfigError(f"{name_or_file}: config must be one of {presets}, not {node.config!r}")
    base = load_config(node.config) if node.config else Config()
    return load_settings(base, name_or_file, SLAM_NODE, node, namespace)


def load_perception(name_or_file: str | Path = "kitti") -> PerceptionConfig:
    """Read the sections of the odometry and detector nodes."""
    detector = load_settings(
        DetectorNodeSettings(), name_or_file, DETECTOR_NODE, DetectorSettings()
    )
    return PerceptionConfig(
        load_settings(OdometrySettings(), name_or_file, ODOMETRY_NODE, OdometryNodeSettings()),
        load_settings(DetectorSettings(), name_or_file, DETECTOR_NODE, detector),
        detector.depth,
    )


def load_settings(
    defaults: S,
    name_or_file: str | Path,
    node: str,
    beside: Settings | None = None,
    namespace: str | None = None,
) -> S:
    """Apply one node's part of a parameter file. The names in `beside` are known, but left out.

    The node's `namespace` chooses among the sections of a file for several robots.
    """
    path = _find(name_or_file)
    entries = _read(path)
    own = [name for name, _, _ in defaults.parameters()]
    known = own + [name for name, _, _ in (beside.parameters() if beside else ())]
    mine = _of_node(entries, node, namespace, path)
    others = {entry.node for entry in entries} - {ODOMETRY_NODE, DETECTOR_NODE}
    if node == SLAM_NODE and others and not mine:
        listed = ", ".join(sorted(others))
        raise ConfigError(f"{path}: there is no section for the node '{node}', only for {listed}")
    has_others = any(entry.node not in (node, *_WILDCARDS) for entry in entries)
    for entry in mine.values():
        if entry.name in known or is_ros_parameter(entry.name):
            continue
        # A wildcard section may also hold the parameters of the file's other nodes.
        shared = entry.node != node and (node != SLAM_NODE or has_others)
        if not shared or nearest_name(entry.name, known):
            nearest = nearest_name(entry.name, known, cutoff=0.0)
            raise ConfigError(
                f"{path}, line {entry.line}: unknown setting '{entry.name}'; "
                f"did you mean '{nearest}'?"
            )
    try:
        return changed(defaults, {name: mine[name].value for name in own if name in mine})
    except ConfigError as error:
        culprit = mine.get(str(error).split()[0])
        place = f"{path}, line {culprit.line}" if culprit else path
        raise ConfigError(f"{place}: {error}") from None


def given_values(name_or_file: str | Path, node: str, namespace: str) -> dict[str, Any]:
    """What a file sets for a node, unchecked. It may be all about other nodes."""
    path = _find(name_or_file)
    mine = _of_node(_read(path), node, namespace, path)
    if empty := next((entry for entry in mine.values() if entry.value is None), None):
        raise ConfigError(f"{path}, line {empty.line}: '{empty.name}' has no value")
    return {name: entry.value for name, entry in mine.items()}


def changed(defaults: S, values: Mapping[str, Any]) -> S:
    """Under `auto`, classes that come without heights get their usual ones."""
    names = values.get("objects.classes")
    if isinstance(defaults, Config) and defaults.learn and isinstance(names, list):
        usual = class_settings(defaults.objects, list(map(str, names)))
        return defaults.updated(usual | dict(values))
    return defaults.updated(values)


def write_parameters(path: Path, values: Mapping[str, Any]) -> None:
    """Write the estimator's settings, given by dotted name, as a parameter file."""
    tree: dict[str, Any] = {}
    for name, value in values.items():
        group, _, key = name.rpartition(".")
        branch = tree.setdefault(group, {}) if group else tree
        branch[key] = value
    document = {SLAM_NODE: {_SECTION: tree}}
    write_text(path, yaml.dump(document, Dumper=_Dumper, sort_keys=False, width=100))


def is_ros_parameter(name: str) -> bool:
    """Whether ROS itself gives this parameter to every node."""
    return name.partition(".")[0] in _OF_EVERY_NODE


def nearest_name(name: str, known: Collection[str], cutoff: float = 0.8) -> str | None:
    """The known name that `name` misspells, or gives without its group."""
    ungrouped = [other for other in known if other.endswith(f".{name.lower()}")]
    return next(iter(ungrouped or difflib.get_close_matches(name.lower(), known, 1, cutoff)), None)


@dataclass(frozen=True)
class _Entry:
    namespace: str
    node: str  # a name, or a wildcard
    name: str
    value: Any
    line: int


class _Loader(yaml.SafeLoader):
    """Reads 1e-3 as a number, as ROS does."""


_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float",
    re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"),
    list("-+.0123456789"),
)


class _Dumper(yaml.SafeDumper):
    """Writes for ROS, which reads no aliases and takes a bare `y` or `1e3` not to be text."""

    def ignore_aliases(self, data: object) -> bool:
        return True

    def represent_sequence(self, tag: str, sequence: Any, flow_style: Any = None) -> Any:
        node = super().represent_sequence(tag, sequence, flow_style=True)
        for item, written in zip(sequence, node.value, strict=True):
            written.style = '"' if isinstance(item, str) else None
        return node


def _find(name_or_file: str | Path) -> Path:
    if str(name_or_file).lower() in preset_names():
        return share_folder() / "config" / f"{str(name_or_file).lower()}.yaml"
    path = Path(name_or_file).expanduser()
    if not path.is_file():
        presets = ", ".join(preset_names())
        raise ConfigError(f"'{name_or_file}' is neither a preset ({presets}) nor a file")
    return path


def _read(path: Path) -> list[_Entry]:
    text = read_text(path)
    try:
        loader = _Loader(text)
        root = loader.get_single_node()
        leaves = list(_leaves(loader, root)) if isinstance(root, yaml.MappingNode) else None
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise ConfigError(f"{path}, line {line}: not valid YAML: {error.problem}") from None
    except (yaml.YAMLError, RecursionError, ValueError) as error:
        raise ConfigError(f"{path}: not valid YAML: {str(error).splitlines()[0]}") from None
    if leaves is None:
        raise ConfigError(f"{path}: there are no parameters here; expected lines of 'name: value'")
    entries = []
    for keys, value, line in leaves:
        split = keys.index(_SECTION) if _SECTION in keys else -1
        if split > 0:
            namespace, _, node = "/".join(keys[:split]).strip("/").rpartition("/")
        else:
            namespace, node = "", SLAM_NODE
        if name := ".".join(keys[split + 1 :]):
            entries.append(_Entry(namespace, node, name, value, line))
    return entries


def _leaves(
    loader: _Loader, tree: yaml.MappingNode, keys: tuple[str, ...] = ()
) -> Iterator[tuple[tuple[str, ...], Any, int]]:
    loader.flatten_mapping(tree)
    for key, branch in tree.value:
        below = (*keys, str(key.value))
        if isinstance(branch, yaml.MappingNode):
            yield from _leaves(loader, branch, below)
        else:
            yield below, loader.construct_object(branch, deep=True), key.start_mark.line + 1


def _of_node(
    entries: list[_Entry], node: str, namespace: str | None, path: Path
) -> dict[str, _Entry]:
    """Later entries replace earlier ones, as in ROS. A file for one robot serves any."""
    mine = [entry for entry in entries if entry.node in (node, *_WILDCARDS)]
    robots = {entry.namespace for entry in mine} - {"", *_WILDCARDS}
    if len(robots) > 1:
        listed = " and ".join(sorted(robots))
        if namespace is None:
            raise ConfigError(f"{path}: '{node}' has a section in each of {listed}; keep one")
        own = {name for name in robots if fnmatchcase(namespace.strip("/"), name)}
        mine = [entry for entry in mine if entry.namespace not in robots - own]
        if not own:
            raise ConfigError(f"{path}: '{node}' has sections in {listed}, but none in {namespace}")
    return {entry.name: entry for entry in mine}
