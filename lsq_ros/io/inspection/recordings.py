"""Inspection of bags, logs and folders, by decoding their first scans as a replay would."""

from itertools import islice
from pathlib import Path

import numpy as np

from lsq_ros.config import Config
from lsq_ros.config.input import InputConfig
from lsq_ros.geometry.transform_buffer import frame_name
from lsq_ros.io.bags import Bag
from lsq_ros.io.inspection.findings import Findings
from lsq_ros.io.inspection.sensors import check_sensors
from lsq_ros.io.sources import Source
from lsq_ros.io.sources.bag import BagSource
from lsq_ros.io.sources.bag_topics import CLOUD, IMAGE, LASER
from lsq_ros.io.sources.truth import POSE_TYPES
from lsq_ros.slam.scans import CloudScan, DepthScan, DroppedScan, LaserScan, ReadyScan
from lsq_ros.support.errors import InputError

# Enough for a median rate and size, and quick on any bag.
_SAMPLED_SCANS = 20


def inspect_source(source: Source, path: Path, settings: Config | None = None) -> Findings:
    """Inspects a CARMEN log or a folder. With `settings`, its sensors are checked against each other."""
    findings = Findings("recording")
    _sample(source, findings)
    _check(source, settings, findings)
    findings.suggest("lsq", "replay", path, "-o", "run")
    return findings


def inspect_bag(bag: Bag, config: InputConfig, settings: Config | None = None) -> Findings:
    """Inspects a bag. One that cannot be replayed is still listed, with the reason."""
    seconds = (bag.end - bag.start) * 1e-9
    findings = Findings("bag", {"seconds": round(seconds, 3), "messages": sum(t.count for t in bag.topics.values())})
    for name, topic in sorted(bag.topics.items()):
        findings.topics.append({"name": name, "type": topic.type, "messages": topic.count})
    try:
        source = BagSource(bag, config)
        _sample(source, findings)
        _check(source, settings, findings)
    except InputError as error:
        findings.missing.append(str(error).partition(" Its topics:")[0])
        return findings
    survey = source.survey
    chosen = source.survey.config
    findings.holds["frames"] = survey.tree.frames()
    if truths := [name for name, topic in bag.topics.items() if topic.type in POSE_TYPES and topic.count]:
        findings.holds["pose topics, for --truth"] = truths
    if config.base_frame and chosen.base_frame == survey.frame != frame_name(config.base_frame):
        findings.missing.append(f"tf has no chain {config.base_frame} → {survey.frame}, so poses are the sensor's own.")
    findings.missing += [f"{text}." for text in survey.unplaced.values()]

    changed = [
        f"input.{key}={value}" for key, value in config.model_dump(exclude_defaults=True).items() if key != "topic"
    ]
    options = [word for setting in changed for word in ("--set", setting)]
    findings.suggest("lsq", "replay", bag.path, "-o", "run", "--topic", chosen.topic, *options)
    if survey.scans.type not in (CLOUD, LASER, IMAGE):
        findings.missing.append(f"The node takes no {survey.scans.type}: on the robot, publish PointCloud2 or Image.")
        return findings
    arguments = {
        "sensor": source.sensor,
        "topic": chosen.topic,
        "base_frame": chosen.base_frame,
        "odom_frame": chosen.wheel_frame
        if chosen.wheel_frame != InputConfig.model_fields["wheel_frame"].default
        else "",
        **chosen.model_dump(include={"extra_topics", "camera_info_topic", "odometry_topic", "imu_topic", "gnss_topic"}),
    }
    words = [f"{name}:={value}" for name, value in arguments.items() if value]
    findings.suggest("ros2", "launch", "lsq_ros", "replay.launch.py", f"bag:={bag.path}", *words)
    findings.suggest("ros2", "launch", "lsq_ros", "slam.launch.py", *words)
    return findings


def _check(source: Source, settings: Config | None, findings: Findings) -> None:
    if settings is None:
        return
    scans, findings.findings = check_sensors(source, settings)
    if scans:
        findings.holds["sensor checks"] = f"{len(findings.findings) or 'no'} finding(s) in the first {scans} scans"


def _sample(source: Source, findings: Findings) -> None:
    findings.uses = {"sensor": source.sensor, **source.describe()}
    stamps = []
    sizes = []
    sweeps = []
    drops = []
    with_wheels = False
    for event in islice((event for event in source if isinstance(event, ReadyScan | DroppedScan)), _SAMPLED_SCANS):
        if isinstance(event, DroppedScan):
            drops.append(event.reason)
            continue
        scan = event.scan
        stamps.append(scan.stamp)
        sizes.append(int(np.count_nonzero(scan.depth)) if isinstance(scan, DepthScan) else len(scan.points))
        with_wheels |= event.T_wheel_base is not None
        if isinstance(scan, CloudScan | LaserScan) and scan.times is not None and len(scan.times):
            sweeps.append((scan.times.min(), scan.times.max()))
    if drops:
        findings.missing.append(
            f"{len(drops)} of the first {len(drops) + len(stamps)} scans cannot be used: {drops[0]}"
        )
    if not stamps:
        return
    findings.holds["points in a scan"] = int(np.median(sizes))
    if len(stamps) > 1 and (period := float(np.median(np.diff(stamps)))) > 0:
        findings.holds["scans a second"] = round(1e9 / period, 1)
    elif len(stamps) > 1:
        findings.missing.append("The scans' header stamps do not advance. Have the driver stamp them.")
    if sweeps:
        first, last = 1e3 * np.median(sweeps, axis=0)
        findings.uses["point times"] = f"{first:.0f} to {last:.0f} ms after the stamp"
    elif source.sensor != "depth":
        findings.missing.append("The points have no times, so motion within a sweep is not corrected.")
    if (
        not with_wheels
        and isinstance(source, BagSource)
        and (source.survey.wheels_in_tf or source.survey.config.odometry_topic)
    ):
        findings.missing.append("The wheel odometry does not cover the first scans' stamps. Is it on their clock?")
