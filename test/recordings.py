"""Messages, bags and KITTI folders for the tests of the readers."""

import cv2
import numpy as np
from rosbags.rosbag2 import StoragePlugin, Writer
from scipy.spatial.transform import Rotation

from dcsam_ros.io.bag.typestores import jazzy_types
from dcsam_ros.io.bag.writer import new_message
from dcsam_ros.io.msgs.decode import split_stamp

LEFT_P = np.array([[100.0, 0, 32, 0], [0, 100, 24, 0], [0, 0, 1, 0]])
RIGHT_P = np.array([[100.0, 0, 32, -50], [0, 100, 24, 0], [0, 0, 1, 0]])


def header(stamp, frame=""):
    sec, nanosec = split_stamp(stamp)
    return {"stamp": {"sec": sec, "nanosec": nanosec}, "frame_id": frame}


def vector(values):
    return dict(zip("xyzw", map(float, values), strict=False))


def odometry(stamp, position=(0, 0, 0), quaternion=(0, 0, 0, 1), pose_variance=0, twist=0):
    pose = {"position": vector(position), "orientation": vector(quaternion)}
    return new_message(
        "nav_msgs/msg/Odometry",
        header=header(stamp, "odom"),
        child_frame_id="base_link",
        pose={"pose": pose, "covariance": np.diag(np.ones(6) * pose_variance)},
        twist={"covariance": twist if np.ndim(twist) == 2 else np.diag(np.ones(6) * twist)},
    )


def result(name="car", score=0.9, position=(0, 0, 0)):
    hypothesis = {"class_id": name, "score": score}
    return {"hypothesis": hypothesis, "pose": {"pose": {"position": vector(position)}}}


def box(x=30, y=20, width=10, height=8, results=None):
    bbox = {"center": {"position": vector((x, y))}, "size_x": width, "size_y": height}
    return {"results": [result()] if results is None else results, "bbox": bbox}


def point(centre, results=None):
    bbox = {"center": {"position": vector(centre)}}
    return {"results": [result()] if results is None else results, "bbox": bbox}


def boxes(stamp, entries, frame="camera"):
    kind = "vision_msgs/msg/Detection2DArray"
    return new_message(kind, header=header(stamp, frame), detections=entries)


def points(stamp, entries, frame="base_link"):
    kind = "vision_msgs/msg/Detection3DArray"
    return new_message(kind, header=header(stamp, frame), detections=entries)


def camera_info(stamp=1.0, frame="camera", **fields):
    fields = {"width": 64, "height": 48, "p": LEFT_P} | fields
    return new_message("sensor_msgs/msg/CameraInfo", header=header(stamp, frame), **fields)


def image(pixels, encoding="mono8", stamp=1.0, padding=0, frame="camera"):
    rows = np.ascontiguousarray(pixels).view(np.uint8).reshape(len(pixels), -1)
    rows = np.pad(rows, ((0, 0), (0, padding)), constant_values=255)
    return new_message(
        "sensor_msgs/msg/Image",
        header=header(stamp, frame),
        height=pixels.shape[0],
        width=pixels.shape[1],
        encoding=encoding,
        is_bigendian=int(pixels.dtype.byteorder == ">"),
        step=rows.shape[1],
        data=rows,
    )


def compressed(pixels, description="png", stamp=1.0, prefix=b"", suffix=".png"):
    data = np.frombuffer(prefix + cv2.imencode(suffix, pixels)[1].tobytes(), np.uint8)
    kind = "sensor_msgs/msg/CompressedImage"
    return new_message(kind, header=header(stamp, "camera"), format=description, data=data)


def transform(parent, child, position=(0, 0, 0), quaternion=(0, 0, 0, 1), stamp=0.0):
    link = {
        "header": header(stamp, parent),
        "child_frame_id": child,
        "transform": {"translation": vector(position), "rotation": vector(quaternion)},
    }
    return new_message("tf2_msgs/msg/TFMessage", transforms=[link])


def noise(seed=0, shape=(48, 64)):
    return np.random.default_rng(seed).integers(0, 256, shape, dtype=np.uint8)


def record(path, entries, storage="mcap", compression=None, others=None):
    """Write (topic, message) entries 10 ms apart. A third item replaces the message's bytes.

    `others` is a typestore for the types that are not standard.
    """
    connections = {}
    writer = Writer(path, version=8, storage_plugin=StoragePlugin[storage.upper()])
    if compression:
        writer.set_compression(*compression)
    with writer:
        for index, (topic, message, *raw) in enumerate(entries):
            kind = message.__msgtype__
            store = jazzy_types() if kind in jazzy_types().types else others
            if topic not in connections:
                connections[topic] = writer.add_connection(topic, kind, typestore=store)
            data = raw[0] if raw else store.serialize_cdr(message, kind)
            writer.write(connections[topic], 10**9 + index * 10**7, data)
    return path


def kitti_folder(folder, raw=False, colour=False, suffix=".png", frames=3):
    """A tiny sequence or raw drive whose left image i is `noise(i)`; the right is 100 seeds on."""
    drive = folder / "2011_09_26_drive_0001_sync" if raw else folder
    lines = []
    for side, projection in enumerate((LEFT_P, RIGHT_P)):
        index = side + 2 * colour
        images = drive / f"image_0{index}" / "data" if raw else drive / f"image_{index}"
        images.mkdir(parents=True)
        for frame in range(frames):
            pixels = noise(frame + 100 * side, (48, 64, 3) if colour else (48, 64))
            cv2.imwrite(str(images / f"{frame:06}{suffix}"), pixels)
        name = f"P_rect_0{index}" if raw else f"P{index}"
        lines.append(f"{name}: {' '.join(map(str, projection.ravel()))}")
        if raw:
            lines += ["calib_time: 09-Jan-2012 13:57:47", f"S_rect_0{index}: 6.4e+01 4.8e+01"]
            dates = (f"2011-09-26 13:04:{frame:02}.250000000\n" for frame in range(frames))
            (images.parent / "timestamps.txt").write_text("".join(dates))
    (folder / ("calib_cam_to_cam.txt" if raw else "calib.txt")).write_text("\n".join(lines))
    if not raw:
        (folder / "times.txt").write_text("".join(f"{frame / 4}\n" for frame in range(frames)))
    return drive


def pitching_drive(path, body="base_link", base_T_body=None):
    """A bag of a straight and level drive whose odometry drifts in pitch, so up matters."""
    base_T_body = np.eye(4) if base_T_body is None else base_T_body
    mount = Rotation.from_matrix(base_T_body[:3, :3]).as_quat()
    entries = [("/tf_static", transform("base_link", "mounted", base_T_body[:3, 3], mount))]
    odom_T_base, step = np.eye(4), np.eye(4)
    step[:3, :3], step[0, 3] = Rotation.from_euler("y", 3e-3).as_matrix(), 2.0
    for frame in range(150):
        pose = odom_T_base @ base_T_body
        quaternion = Rotation.from_matrix(pose[:3, :3]).as_quat()
        entries.append(("/odom", odometry(100 + frame / 5, pose[:3, 3], quaternion)))
        entries[-1][1].child_frame_id = body
        odom_T_base = odom_T_base @ step
    return record(path, entries)


def two_sensors(path):
    """A bag in which a front and a rear sensor each see a car of their own, at equal stamps."""
    entries = [("/tf_static", transform("base_link", frame)) for frame in ("front", "rear")]
    for elapsed in np.arange(40) / 10:
        entries.append(("/odom", odometry(100 + elapsed, (elapsed, 0, 0))))
        for frame, x in (("front", 15), ("rear", -10)):
            entries.append(("/cars", points(100 + elapsed, [point((x - elapsed, 3, 0))], frame)))
    return record(path, entries)
