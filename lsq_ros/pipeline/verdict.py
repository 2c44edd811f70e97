"""Whether the map of a replay looks sound, and where it does not. It needs no ground truth."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from lsq_ros.evaluation.map_consistency import revisit_conflicts
from lsq_ros.io.trajectories import Trajectory
from lsq_ros.pipeline.pipeline import Pipeline
from lsq_ros.slam.records import trajectory_of

# A stretch is weak if, after all loop closures, three standard deviations across it exceed these metres or radians.
# That turn moves a wall seven metres away by as much.
_MAX_STRETCH_ERROR = 0.5
_MAX_STRETCH_TURN = 0.075
# A long stretch may err by this share of its length, up to twice those metres. Calibrated wheels stay within it.
_MAX_ERROR_SHARE = 0.04
# Poses that were predicted for longer than this many seconds are reported.
_MAX_UNTRACKED_SECONDS = 1.0
# Walls are double where this share of the points lies in free space. People and doors give less.
_MAX_CONFLICT = 0.15
# That must hold at most of this many revisiting keyframes in a row, so that one moved object is not enough.
_CONFLICT_KEYFRAMES = 7
# Odometry bridges this many keyframes before the first match with no error to speak of.
_KEYFRAMES_TO_LOCATE = 20


class _Doubt(NamedTuple):
    cause: str
    start: int
    end: int
    reason: str


def doubts_of(pipeline: Pipeline, trajectory: Trajectory) -> list[dict[str, Any]]:
    """Each reason not to trust the map, in order of time. An empty list means that it looks sound.

    A doubt has its `cause`, the seconds `from` and `to` after the first scan, a `position` in the map, and a `message`.
    """
    doubts = [*_sensor_faults(pipeline), *_untracked(pipeline)]
    if pipeline.localizing:
        doubts += _unlocated(pipeline)
    else:
        doubts += [*_weak_stretches(pipeline), *_double_walls(pipeline), *_separate_parts(pipeline)]
    first = int(trajectory.stamps.min())
    rows = []
    for cause, start, end, reason in sorted(doubts, key=lambda doubt: doubt.start):
        x, y, z = trajectory.poses[abs(trajectory.stamps - (start + end) // 2).argmin(), :3, 3].round(2).tolist()
        since = round((start - first) * 1e-9, 1)
        until = round((end - first) * 1e-9, 1)
        message = f"From {since:g} to {until:g} s, near ({x:.1f}, {y:.1f}): {reason}"
        rows.append({"cause": cause, "from": since, "to": until, "position": [x, y, z], "message": message})
    return rows


def _sensor_faults(pipeline: Pipeline) -> Iterator[_Doubt]:
    for finding in pipeline.frontend.findings:
        if finding.cause in ("mount", "disagreement") and not finding.corrected:
            reason = "a mount in tf is wrong." if finding.cause == "mount" else "the sensors disagree."
            yield _Doubt(finding.cause, finding.stamp, pipeline.frames[-1].stamp, reason)


def _untracked(pipeline: Pipeline) -> Iterator[_Doubt]:
    """A refused scan is predicted as any gap is, and the next constraint tells how well. At the end there is none."""
    frames = pipeline.frames
    for first, last in _runs([frame.status in ("lost", "refused") for frame in frames]):
        unchecked = last == len(frames) - 1 or any(frame.status == "lost" for frame in frames[first : last + 1])
        if unchecked and frames[last].stamp - frames[first].stamp > _MAX_UNTRACKED_SECONDS * 1e9:
            yield _Doubt("lost", frames[first].stamp, frames[last].stamp, "no scan fitted, so the poses are predicted.")


def _unlocated(pipeline: Pipeline) -> Iterator[_Doubt]:
    """Stretches that localisation placed by odometry alone. Finding itself takes any robot a few keyframes."""
    keys = list(pipeline.keyframes)
    for first, last in _runs([key in pipeline.unlocated for key in keys]):
        if first == 0 and last < min(_KEYFRAMES_TO_LOCATE, len(keys) - 1):
            continue
        ambiguous = any(pipeline.unlocated[key] == "ambiguous" for key in keys[first : last + 1])
        reason = "the place was ambiguous" if ambiguous else "the scans matched no place in the map"
        start, end = (pipeline.keyframes[keys[row]][0] for row in (first, last))
        yield _Doubt("ambiguous" if ambiguous else "unlocated", start, end, f"{reason}, so odometry gave the poses.")


def _weak_stretches(pipeline: Pipeline) -> Iterator[_Doubt]:
    """Stretches that the scans did not fix, and that no other sensor or loop closure has made certain enough."""
    motions = [each for each in pipeline.constraints if each.kind == "odometry"]
    unfixed = np.sort([frame.stamp for frame in pipeline.frames if frame.status != "tracking"])
    spans = [(pipeline.keyframes[each.source][0], pipeline.keyframes[each.target][0]) for each in motions]
    weak = [
        unfixed.searchsorted(start, "right") < unfixed.searchsorted(end, "right")
        or _is_vague(np.linalg.inv(motion.information))
        for motion, (start, end) in zip(motions, spans, strict=True)
    ]
    for first, last in _runs(weak):
        reply = pipeline.backend.covariance([motions[first].source, motions[last].target], "relative")
        length = sum(math.hypot(*motion.T_source_target[:3, 3]) for motion in motions[first : last + 1])
        if reply.status == "ok" and _is_vague(reply.blocks[0], length):
            metres, radians = _error_bounds(reply.blocks[0])
            reason = (
                f"the scans did not fix the motion, so the map may be off by {metres:.1f} m and "
                f"{math.degrees(radians):.0f}° across this stretch. "
                "Close a loop over it, or add wheels or an IMU if the robot has none."
            )
            yield _Doubt("weak", spans[first][0], spans[last][1], reason)


def _double_walls(pipeline: Pipeline) -> Iterator[_Doubt]:
    posed = pipeline.backend.posed_keyframes()
    conflicts = revisit_conflicts(posed)
    revisits = np.flatnonzero(np.isfinite(conflicts) & [each.key in pipeline.keyframes for each in posed.keyframes])
    if len(revisits) < _CONFLICT_KEYFRAMES:
        return
    windows = np.lib.stride_tricks.sliding_window_view(conflicts[revisits], _CONFLICT_KEYFRAMES)
    for first, last in _runs(np.median(windows, axis=1) > _MAX_CONFLICT):
        chosen = revisits[first : last + _CONFLICT_KEYFRAMES]
        chosen = chosen[conflicts[chosen] > _MAX_CONFLICT]
        reason = (
            f"{np.median(conflicts[chosen]):.0%} of the points lie where an earlier visit saw free space. "
            "A loop closure is missing or false, or the place has changed."
        )
        yield _Doubt("double_walls", posed.keyframes[chosen[0]].stamp, posed.keyframes[chosen[-1]].stamp, reason)


def _separate_parts(pipeline: Pipeline) -> Iterator[_Doubt]:
    backend = pipeline.backend
    if backend.statistics().pieces < 2:
        return
    anchor = int(backend.map_poses()[0][0])
    trajectories: dict[int, list[int]] = {}
    for key in pipeline.keyframes:
        trajectories.setdefault(trajectory_of(key), []).append(key)
    for keys in trajectories.values():
        if keys[0] != anchor and backend.covariance([anchor, keys[0]], "relative").status != "ok":
            reason = "no loop closure connects this part to the rest, so its place in the map is arbitrary."
            yield _Doubt("unconnected", pipeline.keyframes[keys[0]][0], pipeline.keyframes[keys[-1]][0], reason)


def _error_bounds(covariance: Any) -> tuple[float, float]:
    """Three standard deviations along the least certain direction, in metres and radians. 3×3 or 6×6."""
    split = 2 if len(covariance) == 3 else 3
    linear, angular = (
        3 * math.sqrt(max(np.linalg.eigvalsh(block)[-1], 0.0))
        for block in (covariance[:split, :split], covariance[split:, split:])
    )
    return linear, angular


def _is_vague(covariance: Any, length: float = 0.0) -> bool:
    metres, radians = _error_bounds(covariance)
    allowed = np.clip(_MAX_ERROR_SHARE * length, _MAX_STRETCH_ERROR, 2 * _MAX_STRETCH_ERROR)
    return metres > allowed or radians > _MAX_STRETCH_TURN


def _runs(flags: Any) -> list[tuple[int, int]]:
    """The first and the last index of each run of true values."""
    edges = np.flatnonzero(np.diff(np.asarray(flags, int), prepend=0, append=0))
    return list(zip(edges[::2].tolist(), (edges[1::2] - 1).tolist(), strict=True))
