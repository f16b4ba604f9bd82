"""A run that has not worked says so, and names the cause."""

import json
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from slam.scenes import block, drifting, feed, irregular_row, play, straight

from dcsam_ros.io.logs import read_log
from dcsam_ros.io.params.presets import load_config
from dcsam_ros.simulation import Scenario, simulate
from dcsam_ros.slam import Config, LoopClosure, SemanticSlam
from dcsam_ros.slam.frontend.sensor_model import DetectorOutput
from dcsam_ros.slam.health import monitor
from dcsam_ros.slam.health.motion_checks import FORWARD_R_OPTICAL
from dcsam_ros.slam.health.survey import BURST, MAX_BURSTS, InputSurvey
from dcsam_ros.slam.methods.tracks import TrackingMapper

LAPS = Scenario(route="laps", laps=2, seed=2, rate=5)
AUTO = load_config("auto")
PRESETS = pytest.mark.parametrize("config", [Config(), AUTO], ids=["kitti", "auto"])


@pytest.fixture(scope="module")
def positions():
    return simulate(Scenario(frames=150)).log


@pytest.fixture(scope="module")
def boxes():
    return simulate(Scenario(frames=150, boxes=True)).log


@pytest.fixture(scope="module")
def laps():
    return simulate(LAPS).log


def changed(log, **fields):
    """Each field is given by a function of its old value."""

    def one(detection):
        return replace(detection, **{k: f(getattr(detection, k)) for k, f in fields.items()})

    return replace(log, detections=[list(map(one, frame)) for frame in log.detections])


def drive(slam, log, every=1, clock=0.0, body_T_sensor=None, sensor=""):
    for frame, stamp in enumerate(log.stamps):
        slam.add_odometry(stamp, log.odometry[frame])
        if frame % every == 0:
            found = log.detections[frame]
            slam.add_detections(stamp + clock, found, log.camera, body_T_sensor, sensor)
    return slam


def judged(log, config=None, **options):
    return drive(SemanticSlam(config), log, **options).finish().health


def codes(health):
    return {finding.code for finding in health.findings}


def message(health, code):
    assert health.verdict != "good"
    (text,) = [finding.message for finding in health.findings if finding.code == code]
    return text


@PRESETS
@pytest.mark.parametrize("name", ["positions", "boxes", "laps"])
def test_a_sound_run_is_good_from_start_to_end(name, config, request):
    log, slam = request.getfixturevalue(name), SemanticSlam(config)
    assert slam.health().verdict == "good"
    drive(slam, replace(log, stamps=log.stamps[:100]))
    assert slam.health().findings == ()
    assert play(slam, log, slice(100, None)).health.findings == ()


def test_detections_need_no_ids(laps):
    result = play(SemanticSlam(), changed(laps, id=lambda _: None))
    assert (result.health.verdict, result.associations) == ("good", {})


@pytest.mark.parametrize(
    ("fields", "code", "named"),
    [
        ({"confidence": lambda _: 0.0}, "low_scores", "between 0 and 0"),
        ({"class_name": lambda name: f"vehicle.{name}"}, "unknown_classes", "'vehicle.car'"),
        ({"class_name": lambda _: "chair"}, "unknown_classes", "--config auto"),
        ({"class_name": {"car": "3", "truck": "8"}.get}, "class_numbering", "['3', '8']"),
        ({"position": lambda position: 1000 * position}, "out_of_range", "millimetres"),
    ],
)
def test_detections_that_are_all_left_out_say_why(positions, fields, code, named):
    slam = drive(SemanticSlam(), changed(positions, **fields))
    for health in (slam.health(), slam.finish().health):
        assert (health.verdict, health.findings[0].code) == ("bad", code)
        assert named in message(health, code)


@pytest.mark.parametrize(
    ("fields", "code", "named"),
    [
        ({"confidence": lambda _: 0.0}, "low_scores", "between 0 and 0"),
        ({"class_name": lambda _: "person"}, "unknown_classes", "'person'"),
        ({"class_name": {"car": "3", "truck": "8"}.get}, "class_numbering", "'3'"),
        ({"class_name": {"car": "62", "truck": "84"}.get}, "class_numbering", "'84'"),
        ({"position": lambda position: 1000 * position}, "out_of_range", "millimetres"),
    ],
)
def test_what_auto_cannot_learn_is_named(positions, fields, code, named):
    slam = drive(SemanticSlam(AUTO), changed(positions, **fields))
    for health in (slam.health(), slam.finish().health):
        assert named in message(health, code) and "max_range" not in message(health, code)


def test_auto_takes_yolos_numbers_and_a_slow_detector(laps):
    log = changed(laps, class_name={"car": "2", "truck": "7"}.get)
    assert not {"class_numbering", "detector_rate"} & codes(judged(log, AUTO, every=6))


def test_under_auto_only_the_users_own_settings_are_named(laps):
    health = judged(laps, AUTO.updated({"tracking.min_sightings": 100}))
    assert list(suggestions(health)) == ["tracking.min_sightings"]
    assert "--config auto" not in message(health, "settings")


def test_a_rare_class_among_others_is_no_fault(positions):
    config = Config().updated({"objects.classes": ["truck"], "objects.heights": [2.4]})
    log = changed(positions, class_name={"car": "2", "truck": "7"}.get)
    assert not {"class_numbering", "unknown_classes"} & codes(judged(log, config))


def test_a_run_with_no_detections_is_bad_only_once_it_has_ended():
    slam = SemanticSlam()
    feed(slam, straight(30), [])
    assert slam.health().verdict == "good"
    assert "all frames are empty" in message(slam.finish().health, "no_detections")


def test_a_slow_detector_is_named_and_the_advice_works(laps):
    assert "0.83 Hz" in (text := message(judged(laps, every=6), "detector_rate"))
    assert "tracking.max_gap to 3 and tracking.min_sightings to 2" in text
    with_empty_frames = [[] if n % 6 else found for n, found in enumerate(laps.detections)]
    assert message(judged(replace(laps, detections=with_empty_frames)), "detector_rate") == text
    config = Config().updated({"tracking.max_gap": 3, "tracking.min_sightings": 2})
    assert len(drive(SemanticSlam(config), laps, every=6).finish().map.landmarks) > 10


@PRESETS
@pytest.mark.parametrize("clock", [1.7e9, -1000.0])
def test_two_clocks_are_named_by_both_stamps(positions, clock, config):
    text = message(judged(positions, config, clock=clock), "clock_mismatch")
    assert f"{positions.stamps[-1] + clock:.3f} s" in text
    assert f"odometry {positions.stamps[-1]:.3f} s" in text


def test_late_detections_suggest_the_delay(positions):
    assert "from 1 to 6." in message(judged(positions, clock=-4.0), "late_detections")


@PRESETS
@pytest.mark.parametrize("scale", [0.5, 2.0])
def test_boxes_from_an_image_of_another_size_are_named_by_both_sizes(boxes, scale, config):
    log = changed(boxes, box=lambda box: tuple(scale * np.array(box)))
    text = message(judged(log, config), "image_size")
    assert f"{boxes.camera.width}x{boxes.camera.height}" in text
    assert f"reach to {max(d.box[2] for frame in log.detections for d in frame):.0f}x" in text


@PRESETS
def test_boxes_in_a_frame_with_x_forward_name_the_frame(boxes, config):
    body_T_optical = np.eye(4)
    body_T_optical[:3, :3] = FORWARD_R_OPTICAL
    log = replace(boxes, odometry=body_T_optical @ boxes.odometry @ body_T_optical.T)
    assert judged(log, config, body_T_sensor=body_T_optical).verdict == "good"
    text = message(judged(log, config, sensor="camera_link"), "sensor_frame")
    assert "'camera_link' is mounted with x forward" in text


def suggestions(health):
    found = re.findall(r"([a-z_.]+) (\[.*?\]|[-\d.]+) \(now", message(health, "settings"))
    return {name: json.loads(value) for name, value in found}


def test_noise_that_is_set_too_tight_is_named_and_the_suggested_values_work(laps):
    tight = Config().updated({"sightings.range_sigma": 0.01, "sightings.range_fraction": 0.0015})
    health = judged(laps, tight)
    assert "--config auto" in message(health, "settings")
    assert {"sightings.range_sigma", "sightings.range_fraction"} <= suggestions(health).keys()
    assert judged(laps, tight.updated(suggestions(health))).verdict == "good"


@pytest.mark.parametrize("size", [0.02, 1.0, 50.0])
def test_a_loop_that_is_not_closed_is_found_in_a_world_of_any_size(laps, size):
    log = changed(laps, position=lambda position: size * position)
    log = replace(log, odometry=np.diag([size] * 3 + [1]) @ log.odometry / ([size] * 3 + [1]))
    lengths = ("range_sigma", "lateral_sigma", "shared_sigma", "max_range", "speed_sigma")
    lengths += ("max_speed", "min_distance", "jump_distance", "turn_distance")
    powers = dict.fromkeys(lengths, 1) | {"new_density": -3, "rotation_bias_sigma": -1}
    powers |= {"rotation_sigma": -0.5, "translation_sigma": 0.5}
    changes = {
        name: np.multiply(value, size**power).tolist()
        for name, value, _ in Config().parameters()
        if (power := powers.get(name.partition(".")[2]))
    }
    blind = {"closure.pattern_size": 0, "association.tight_sigma": 0.0}
    health = judged(log, Config().updated(changes | blind))
    assert health.verdict == "bad" and "not recognised" in message(health, "missed_revisits")


def test_a_revisit_that_drift_has_put_out_of_sight_is_an_open_loop():
    poses, slam = block(1.6, length=250.0), SemanticSlam()
    odometry = drifting(poses, 0.0)
    for frame, pose in enumerate(odometry):
        pose[2, 3] = 0.06 * frame
    feed(slam, poses, irregular_row(0, 250, 1), odometry)
    assert "no loop closed" in message(slam.finish().health, "open_loop")


def test_noise_so_wide_that_it_hides_large_errors_is_found(positions):
    rng = np.random.default_rng(0)
    log = changed(positions, position=lambda position: position * rng.uniform(0.6, 1.4))
    wide = {"sightings.range_fraction": 0.4, "tracking.speed_sigma": 0.0}
    assert "of their range" in message(judged(log, Config().updated(wide)), "large_innovations")


def test_traffic_that_leaves_few_objects_standing_is_named():
    def cars(frame):
        return [(30.0, 6.0, 0.0), *((1.2 * frame + 8, y, 0.0) for y in (-8, -4, 0, 3))]

    slam = SemanticSlam()
    feed(slam, straight(30), cars)
    assert "stand still" in message(slam.finish().health, "unused_detections")


def test_objects_that_are_mapped_in_pieces_are_duplicates(positions):
    changes = {"tracking.min_sightings": 1, "tracking.speed_sigma": 0.0, "tracking.max_gap": 0.1}
    config = Config().updated(changes | {"association.tight_sigma": 0.0})
    assert "never seen with them" in message(judged(positions, config), "duplicates")


def test_a_map_that_is_not_recognised_is_bad_and_one_that_is_is_good(positions, laps):
    first = SemanticSlam()
    play(first, laps, slice(0, 170))
    found = play(SemanticSlam(saved=first.snapshot(), localize=True), laps, slice(170, None))
    assert found.health.findings == ()
    lost = play(SemanticSlam(saved=first.snapshot()), positions)
    assert "odometry's frame" in message(lost.health, "not_localized")


def test_a_run_that_cannot_be_checked_or_lost_an_update_is_not_good(positions, monkeypatch):
    assert codes(judged(positions, load_config("paper"))) >= {"baseline_method"}
    monkeypatch.setattr(TrackingMapper, "finish", lambda _: 1 / 0)
    assert "1 map updates failed" in message(judged(positions), "updates_undone")


@pytest.mark.parametrize(
    ("accepted", "landmarks", "is_found"),
    [("yynnn", 4, True), ("yyynnn", 4, False), ("yyn", 8, True), ("yny", 8, False)],
)
def test_closures_are_named_if_most_were_rejected_or_a_strong_last_one(
    positions, monkeypatch, accepted, landmarks, is_found
):
    closures = [LoopClosure(1, 0, landmarks, 0.5, answer == "y") for answer in accepted]
    monkeypatch.setattr(TrackingMapper, "closures", lambda _: closures)
    findings = play(SemanticSlam(), positions).health.findings
    assert ("closures_rejected" in [finding.code for finding in findings]) == is_found


def test_the_manual_has_every_code():
    source = "".join(path.read_text() for path in Path(monitor.__file__).parent.glob("*.py"))
    page = (Path(__file__).parents[2] / "docs/health.md").read_text()
    listed = re.findall(r"^\| `(\w+)` \| (?:bad|doubtful)", page, re.MULTILINE)
    assert set(re.findall(r'Finding\(\s*"(\w+)"', source)) == set(listed)


def test_a_check_that_fails_does_not_cost_the_run(positions, monkeypatch):
    monkeypatch.setattr(monitor, "check_map", lambda *_: 1 / 0)
    result = play(SemanticSlam(), positions)
    assert result.map.landmarks and "ZeroDivisionError" in message(result.health, "unchecked")


def test_the_survey_keeps_a_bounded_sample_of_the_whole_run(positions):
    survey, found = InputSurvey(), max(positions.detections, key=len)
    for frame in range(20_000):
        survey.add_frame(frame, DetectorOutput(found, None, None))
    stamps = [frame.stamp for frame in survey.sensors[""].frames]
    assert BURST * MAX_BURSTS / 2 <= len(stamps) <= BURST * MAX_BURSTS
    assert stamps[0] == 0 and stamps[-1] > 18_000


def test_the_wrong_preset_on_a_real_robot_names_the_settings(real):
    config = load_config("indoor").updated({"objects.classes": ["tube"]})
    log = read_log(real("robots/mrclam9-r3"))
    health = play(SemanticSlam(config), log, slice(1500)).health
    assert health.verdict != "good"
    assert suggestions(health)["calibration.turn_gain"] == pytest.approx(0.62, abs=0.05)


def test_a_map_of_false_detections_names_the_setting_that_let_them_in(laps):
    health = judged(
        laps, Config().updated({"tracking.min_sightings": 1, "tracking.speed_sigma": 0})
    )
    assert "tracking.min_sightings 3 (now 1)" in message(health, "settings")


def test_a_constant_covariance_far_above_the_noise_is_named(laps):
    slam = SemanticSlam(Config().updated({"tracking.min_sightings": 1, "tracking.speed_sigma": 0}))
    for stamp, pose, seen in zip(laps.stamps, laps.odometry, laps.detections, strict=True):
        slam.add_odometry(stamp, pose, 1e-4 * np.eye(6))
        slam.add_detections(stamp, seen)
    assert "trust_covariance false (now true)" in message(slam.finish().health, "settings")
