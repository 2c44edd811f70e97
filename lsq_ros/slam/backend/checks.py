"""Validates records from any front-end or a damaged file. Each check returns a clean copy, or raises InputError."""

import logging
import re
from typing import Any, get_args

import numpy as np

from lsq_ros.geometry.geodesy import Datum
from lsq_ros.slam.appearance import COLOUR_CHANNELS
from lsq_ros.slam.records import (
    FIRST_UNNAMED_LANDMARK,
    LANDMARK_BIT,
    Constraint,
    ConstraintKind,
    GnssFix,
    Keyframe,
    Observation,
    ObservationKind,
)
from lsq_ros.slam.scans import Sensor
from lsq_ros.support.arrays import Floats
from lsq_ros.support.errors import InputError

logger = logging.getLogger(__name__)

# Beyond these, squares and sums in the solver would lose every digit or overflow.
_MAX_METRES = 1e9
_MAX_INTENSITY = 1e12
_MAX_INFORMATION = 1e18
# A robot's name is stored with each of its keyframes.
_MAX_NAME_CHARACTERS = 256
_MAX_ALTITUDE = 1e5  # Metres. Anything higher is a driver's code for "unknown".
_MEASUREMENT_SIZES = {"point": (2, 3), "range_bearing": (2, 3), "bearing": (1, 2)}


def checked_keyframe(keyframe: Keyframe, max_points: int) -> Keyframe:
    """Points that are not finite are dropped, and (n, 2) points are put in the plane z = 0."""
    name = f"keyframe {keyframe.key}"
    points = _numbers(keyframe.points, f"{name}: points")
    if points.size and (points.ndim != 2 or points.shape[1] not in (2, 3)):
        raise InputError(f"{name}: points must have shape (n, 3), not {points.shape}")
    if len(points) > max_points:
        raise InputError(
            f"{name} has {len(points)} points, over the limit of {max_points}; "
            "downsample it or raise backend.max_keyframe_points"
        )
    cloud = np.zeros((len(points) if points.size else 0, 3), np.float32)
    appearance = None
    if points.size:
        usable = (np.abs(points) < _MAX_METRES).all(axis=1)
        cloud = cloud[: usable.sum()]
        cloud[:, : points.shape[1]] = points[usable]
        if keyframe.appearance is not None:
            appearance = _appearance(keyframe.appearance, len(points), name)[usable]
    return Keyframe(
        checked_integer(keyframe.key, 0, LANDMARK_BIT, f"{name}: the key"),
        _stamp(keyframe.stamp, name),
        _choice(keyframe.sensor, Sensor, f"{name}: the sensor"),
        checked_transform(keyframe.T_odom_base, f"{name}: T_odom_base"),
        checked_transform(keyframe.T_base_sensor, f"{name}: T_base_sensor"),
        cloud,
        _robot(keyframe.robot, name),
        appearance,
    )


def _appearance(given: Floats, count: int, name: str) -> Floats:
    """Colours are rounded, as the store keeps them."""
    values = _numbers(given, f"{name}: appearance")
    if values.shape not in ((count, 1), (count, COLOUR_CHANNELS)):
        raise InputError(f"{name}: appearance must have shape ({count}, 3) or ({count}, 1), not {values.shape}")
    known = (np.abs(values) < _MAX_INTENSITY).all(axis=1, keepdims=True)
    if values.shape[1] == COLOUR_CHANNELS:
        values = np.rint(values.clip(0, 255))
    return np.where(known, values, np.nan).astype(np.float32)


def checked_constraint(constraint: Constraint) -> Constraint:
    """A prior, a position or gravity names one keyframe: its source is set to its target."""
    name = f"constraint {constraint.sequence} of sender {constraint.sender}"
    kind = _choice(constraint.kind, ConstraintKind, f"{name}: the kind")
    source = target = checked_integer(constraint.target, 0, LANDMARK_BIT, f"{name}: the target")
    if kind in ("odometry", "loop"):
        source = checked_integer(constraint.source, 0, LANDMARK_BIT, f"{name}: the source")
        if source == target:
            raise InputError(f"{name} ties keyframe {target} to itself; to tie it to the map, send a prior")
    sizes = {"position": (2, 3, 6), "gravity": (6,)}.get(kind, (3, 6))
    return Constraint(
        *_identity(constraint, name),
        kind,
        _stamp(constraint.stamp, name),
        source,
        target,
        checked_transform(constraint.T_source_target, f"{name}: the transform"),
        checked_weights(constraint.information, sizes, f"{name}: information"),
    )


def checked_observation(observation: Observation) -> Observation:
    name = f"observation {observation.sequence} of sender {observation.sender}"
    kind = _choice(observation.kind, ObservationKind, f"{name}: the kind")
    if kind == "pose":
        measurement = checked_transform(observation.measurement, f"{name}: the pose")
    else:
        measurement = np.atleast_1d(_numbers(observation.measurement, f"{name}: the measurement"))
        if measurement.ndim != 1 or len(measurement) not in _MEASUREMENT_SIZES[kind]:
            raise InputError(f"{name}: a {kind} has {' or '.join(map(str, _MEASUREMENT_SIZES[kind]))} numbers")
        if not (np.abs(measurement) < _MAX_METRES).all():
            raise InputError(f"{name}: the measurement {measurement.tolist()} is not finite, or is absurdly large")
        if kind == "range_bearing" and measurement[0] <= 0:
            raise InputError(f"{name}: the range must be positive, not {measurement[0]}")
    landmark_id = observation.landmark_id
    if landmark_id is not None:
        landmark_id = checked_integer(landmark_id, 0, FIRST_UNNAMED_LANDMARK, f"{name}: the landmark id")
    sizes = (3, 6) if kind == "pose" else (len(measurement),)
    return Observation(
        *_identity(observation, name),
        kind,
        _stamp(observation.stamp, name),
        landmark_id,
        measurement,
        checked_weights(observation.information, sizes, f"{name}: information"),
        checked_transform(observation.T_base_sensor, f"{name}: T_base_sensor"),
        _robot(observation.robot, name),
    )


def checked_fix(fix: GnssFix) -> GnssFix:
    """An altitude that is not plausible becomes NaN."""
    name = f"the GNSS fix at {fix.stamp} ns"
    place = checked_datum((fix.latitude, fix.longitude, fix.altitude), name)
    covariance = checked_weights(fix.covariance, (3,), f"{name}: the covariance")
    antenna = _numbers(fix.antenna, f"{name}: the antenna")
    if antenna.shape != (3,) or not np.abs(antenna).max() < _MAX_METRES:
        raise InputError(f"{name}: the antenna must be three finite numbers")
    geodetic = place.latitude, place.longitude, place.altitude
    return GnssFix(_stamp(fix.stamp, name), *geodetic, covariance, antenna, _robot(fix.robot, name))


def checked_datum(values: Any, name: str) -> Datum:
    """The place of (latitude, longitude[, altitude]), given as numbers or as text."""
    numbers = _numbers(re.split(r"[\s,;]+", values.strip(" []()")) if isinstance(values, str) else values, name)
    if numbers.shape not in ((2,), (3,)) or not (abs(numbers[0]) <= 90 and abs(numbers[1]) <= 360):
        raise InputError(f"{name} must be a latitude and a longitude in degrees, then the altitude in metres")
    altitude = numbers[2] if len(numbers) == 3 and abs(numbers[2]) < _MAX_ALTITUDE else np.nan
    return Datum(float(numbers[0]), float(numbers[1]), float(altitude))


def checked_transform(value: Any, name: str) -> Floats:
    transform = _numbers(value, name)
    if transform.shape != (4, 4):
        raise InputError(f"{name} must be a 4×4 matrix, not of shape {transform.shape}")
    if not np.abs(transform).max() < _MAX_METRES:
        raise InputError(f"{name} is not finite, or is absurdly large")
    rotation = transform[:3, :3]
    skew = max(np.abs(rotation @ rotation.T - np.eye(3)).max(), np.abs(transform[3] - (0, 0, 0, 1)).max())
    if skew > 1e-3 or np.linalg.det(rotation) < 0:
        raise InputError(f"{name} is not a rigid transform; check that its quaternion has unit length")
    return transform


def checked_weights(value: Any, sizes: tuple[int, ...], name: str) -> Floats:
    """An information or covariance matrix. An indefinite one is projected to the nearest semidefinite one."""
    matrix = np.atleast_2d(_numbers(value, name))
    if matrix.shape not in [(size, size) for size in sizes]:
        raise InputError(f"{name} must be {' or '.join(f'{size}×{size}' for size in sizes)}, not {matrix.shape}")
    largest = np.abs(matrix).max()
    if not largest <= _MAX_INFORMATION:
        raise InputError(f"{name} is not finite, or is over {_MAX_INFORMATION:g}; was a zero variance inverted?")
    if np.abs(matrix - matrix.T).max() > 1e-4 * largest:
        raise InputError(f"{name} is not symmetric; fill both triangles")
    matrix = (matrix + matrix.T) / 2
    values, vectors = np.linalg.eigh(matrix)
    if values[0] >= -1e-12 * largest:
        return matrix
    if values[0] < -1e-6 * largest:
        logger.warning("%s has the negative eigenvalue %.3g, which is taken as zero", name, values[0])
    return vectors * values.clip(0) @ vectors.T


def checked_integer(value: Any, start: int, stop: int, name: str) -> int:
    if not isinstance(value, int | np.integer) or not start <= int(value) < stop:
        raise InputError(f"{name} must be a whole number from {start} to {stop - 1}, not {value!r}")
    return int(value)


def _identity(record: Constraint | Observation, name: str) -> tuple[int, int]:
    sender = checked_integer(record.sender, 0, 1 << 64, f"{name}: the sender")
    return sender, checked_integer(record.sequence, 0, (1 << 63) - 1, f"{name}: the sequence")


def _stamp(value: Any, name: str) -> int:
    return checked_integer(value, -(1 << 63), 1 << 63, f"{name}: the stamp, in nanoseconds,")


def _robot(value: Any, name: str) -> str:
    if not isinstance(value, str) or len(value) > _MAX_NAME_CHARACTERS or not value.isprintable():
        raise InputError(
            f"{name}: the robot's name must be printable text of at most {_MAX_NAME_CHARACTERS} characters"
        )
    return value


def _choice(value: Any, choices: Any, name: str) -> Any:
    if value not in get_args(choices):
        raise InputError(f"{name} must be one of {', '.join(get_args(choices))}, not {value!r}")
    return value


def _numbers(value: Any, name: str) -> Floats:
    try:
        return np.array(value, np.float64, order="C")
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers") from None
