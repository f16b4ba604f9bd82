import pytest

from dcsam_ros.errors import ConfigError
from dcsam_ros.io.params.presets import load_config, load_perception, preset_names
from dcsam_ros.slam.config import Config

CHANGED = Config().updated({"keyframes.interval": 0.002})
NESTED = "dcsam:\n  ros__parameters:\n    keyframes:\n      interval: 0.002\n"
OTHER_NODE = "ekf:\n  ros__parameters:\n    frequency: 30\n"


def section(node, *lines):
    return f"{node}:\n  ros__parameters:\n" + "".join(f"    {line}\n" for line in lines)


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        path = tmp_path / "mine.yaml"
        path.write_bytes(text.encode(encoding))
        return path

    return save


def test_the_default_preset_is_the_defaults():
    assert load_config() == load_config("KITTI") == Config()


def test_every_preset_loads():
    assert {"kitti", "paper", "indoor", "park"} <= set(preset_names())
    assert len({load_config(name) for name in preset_names()}) == len(preset_names())


@pytest.mark.parametrize(
    "text",
    [
        NESTED,
        OTHER_NODE + NESTED,
        NESTED.replace("\n", "\r\n"),
        section("/dcsam", "keyframes.interval: 2e-3"),
        section("/**", "keyframes.interval: 0.002", "use_sim_time: true"),
        section("/robot/dcsam", "keyframes.interval: 0.002"),
        section("/**", "robot_name: rover", "keyframes.interval: 9") + OTHER_NODE + NESTED,
        section("dcsam", "keyframes.interval: 0.002", "map_frame: world", "publish_tf: false"),
        "robot:\n  dcsam:\n    ros__parameters: {keyframes: {interval: 0.002}}\n",
        "keyframes:\n  interval: 0.002\n",
    ],
)
def test_spellings_of_one_change(saved, text):
    assert load_config(saved(text)) == CHANGED


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_encodings(saved, encoding):
    assert load_config(saved(NESTED, encoding)) == CHANGED


def test_a_file_can_start_from_a_preset(saved):
    path = saved(section("dcsam", "config: indoor", "keyframes.interval: 0.002"))
    assert load_config(path) == load_config("indoor").updated({"keyframes.interval": 0.002})


def test_perception_comes_from_the_other_nodes_sections(saved):
    path = saved(
        section("dcsam_odometry", "features: 300", "base_frame: base_link")
        + section("dcsam_detector", "confidence: 0.5", "depth.max_range: 20")
    )
    config = load_perception(path)
    assert config.odometry.features == 300
    assert (config.detector.confidence, config.depth.max_range) == (0.5, 20.0)
    assert load_config(path) == Config()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (section("dcsam", "keyframes.intervall: 1"), "line 3: .*mean 'keyframes.interval'"),
        (section("/**", "interval: 1") + OTHER_NODE, "line 3: .*mean 'keyframes.interval'"),
        (section("/**", "robot_name: rover"), "line 3: unknown setting 'robot_name'"),
        (section("dcsam", "out: x", "keyframes.interval: -1"), "line 4: .* at least 0"),
        (section("dcsam", "keyframes.interval: 0,5"), "line 3: .* must be a number"),
        (section("dcsam", "mounting: 1 2 3"), "line 3: mounting must be .x y z"),
        (section("dcsam", "config: mine.yaml"), "config must be one of"),
        ("dcsam:\n\tros__parameters:\n", "line 2: not valid YAML"),
        ("- a list\n", "expected lines of 'name: value'"),
        ("", "there are no parameters"),
        ("a: &a\n  b: *a\n", "not valid YAML"),
        (OTHER_NODE, "no section for the node 'dcsam', only for ekf"),
        (section("/a/dcsam", "out: a") + section("/b/dcsam", "out: b"), "each of a and b"),
    ],
)
def test_faults_are_named_in_one_line(saved, text, message):
    with pytest.raises(ConfigError, match=rf"mine\.yaml.*{message}") as error:
        load_config(saved(text))
    assert "\n" not in str(error.value)


def test_an_unknown_name_lists_the_presets():
    with pytest.raises(ConfigError, match=r"'kiti' is neither a preset \(.*kitti.*\) nor a file"):
        load_config("kiti")


@pytest.mark.parametrize(
    ("lines", "heights"),
    [
        (["objects.classes: [Car]"], (1.46,)),
        (["objects.classes: [chair, crate, '7']"], (0.8, 1.0, 2.4)),
        (["objects.classes: [chair, crate]", "objects.heights: [0.5, 0.4]"], (0.5, 0.4)),
    ],
)
def test_under_auto_a_class_needs_no_height(saved, lines, heights):
    assert load_config(saved(section("dcsam", "config: auto", *lines))).objects.heights == heights


def test_each_robot_takes_its_own_sections_of_a_fleets_file(tmp_path):
    path = tmp_path / "fleet.yaml"
    path.write_text(
        "/**: {ros__parameters: {keyframes.interval: 2.0}}\n"
        "/r1/dcsam: {ros__parameters: {max_detection_delay: 3.0}}\n"
        "r2: {dcsam: {ros__parameters: {max_detection_delay: 4.0}}}\n"
        "/r2/**: {ros__parameters: {keyframes.interval: 5.0}}\n"
    )
    configs = [load_config(path, namespace) for namespace in ("/r1", "/r2")]
    assert [(c.max_detection_delay, c.keyframes.interval) for c in configs] == [(3, 2), (4, 5)]
    with pytest.raises(ConfigError, match="sections in r1 and r2, but none in /r3"):
        load_config(path, "/r3")
