"""A fix's way into the graph: it waits for its keyframe, then for the heading, and is tested for a jump."""

import logging
from collections import Counter, defaultdict, deque
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from lsq_ros.geometry.geodesy import Datum
from lsq_ros.slam.backend.gnss.alignment import align_to_fixes
from lsq_ros.slam.backend.gnss.attached import (
    AttachedFix,
    drop_fix,
    put_datum,
    put_drift,
    put_fix,
    stored_datum,
    stored_drift,
    stored_fixes,
)
from lsq_ros.slam.backend.gnss.drift import DRIFT_LEVELS, TESTED_FIXES, are_offset
from lsq_ros.slam.backend.graph.constraints import Constraints
from lsq_ros.slam.backend.graph.estimator import Estimator, PendingFactor
from lsq_ros.slam.backend.landmarks.timelines import OdometryBuffer, Timelines
from lsq_ros.slam.backend.storage.archive import Archive
from lsq_ros.slam.records import GnssFix, trajectory_of
from lsq_ros.solver import Kernel
from lsq_ros.support.arrays import Floats

logger = logging.getLogger(__name__)

# A receiver's errors change slowly, so faster fixes add weight and no information. This keeps 5 a second.
_MIN_PERIOD_NS = 180_000_000
# For the same reason, and so that a parked robot does not grow the graph.
_MAX_FIXES_PER_KEYFRAME = 10
# Fixes that wait for a keyframe: over three minutes of them.
_MAX_WAITING = 1000
# A fix that has no place this long after its stamp never will.
_MAX_WAIT_NS = 60 * 10**9
# Fixes that are held for finding the heading; older ones are dropped.
_MAX_HELD = 500
# Metres. RTK receivers claim millimetres, which the timing and the odometry within a keyframe do not have.
_MIN_SIGMA = 0.02
# Metres. A fix with no altitude holds the height loosely, or the solver would tilt the map to fit its scale.
_NO_ALTITUDE_SIGMA = 3.0
_ROBUST_LOSS = Kernel("cauchy", 3.0)
# A fix is a jump if it is this many sigmas from what the fixes before it and the odometry predict.
_JUMP_SIGMAS = 4.5
# The sigma of that odometry, as a share of the distance since the last good fix.
_DRIFT_SHARE = 0.03
# The prediction uses the median of this many good fixes.
_REFERENCE_FIXES = 5
# The odometry is tested for drift after this many fixes.
_FIXES_PER_TEST = 10


class GnssFixes:
    """The fixes of a map. `datum` is None until they have placed it on the Earth, unless one was configured."""

    def __init__(
        self,
        estimator: Estimator,
        constraints: Constraints,
        timelines: Timelines,
        archive: Archive,
        datum: Datum | None,
    ) -> None:
        self.datum = stored_datum(archive)
        self.used: list[AttachedFix] = []
        self.rejected = 0
        self._configured_datum = datum
        self._estimator = estimator
        self._constraints = constraints
        constraints.drift = stored_drift(archive)
        self._timelines = timelines
        self._archive = archive
        self._waiting: deque[GnssFix] = deque(maxlen=_MAX_WAITING)
        self._newest: dict[str, GnssFix] = {}
        self._counts: Counter[int] = Counter()
        # These three are by trajectory.
        self._held: defaultdict[int, list[AttachedFix]] = defaultdict(list)
        self._recent: defaultdict[int, deque[AttachedFix]] = defaultdict(lambda: deque(maxlen=TESTED_FIXES))
        self._untested: Counter[int] = Counter()
        self._warned: set[str] = set()

    def restore(self) -> None:
        for fix in stored_fixes(self._archive):
            self._counts[fix.keyframe] += 1
            if fix.position is None:
                self._held[trajectory_of(fix.keyframe)].append(fix)
            else:
                self._add_factor(fix)

    def relink(self) -> None:
        for fix in self.used:
            self._estimator.components.add_gnss_fix(fix.keyframe)

    def keyframes(self) -> set[int]:
        """The keyframes that have a fix."""
        return {key for key, count in self._counts.items() if count}

    def remove_keyframes(self, keys: Collection[int]) -> None:
        """Forgets the fixes of pruned keyframes."""
        self.used = [fix for fix in self.used if fix.keyframe not in keys]
        for fixes in (*self._held.values(), *self._recent.values()):
            kept = [fix for fix in fixes if fix.keyframe not in keys]
            fixes.clear()
            fixes.extend(kept)
        for key in keys:
            self._counts.pop(key, None)

    def add(self, fix: GnssFix) -> bool:
        """Queues a fix. False if it follows the last too closely, or repeats it as a receiver with no signal does."""
        last = self._newest.get(fix.robot)
        if last and abs(fix.stamp - last.stamp) < _MIN_PERIOD_NS:
            return False
        if last and (fix.latitude, fix.longitude) == (last.latitude, last.longitude):
            return False
        self._newest[fix.robot] = fix
        self._waiting.append(fix)
        return True

    def attach(self, odometry: Mapping[str, OdometryBuffer], wait: bool) -> None:
        """Puts in the graph every fix whose keyframe and heading are known by now."""
        changed = set()
        for _ in range(len(self._waiting)):
            fix = self._waiting.popleft()
            if place := self._timelines.locate(fix.robot, fix.stamp, odometry.get(fix.robot), wait):
                if self._hold(fix, *place):
                    changed.add(trajectory_of(place[0]))
            elif (latest := self._timelines.latest(fix.robot)) is None or latest.stamp - fix.stamp < _MAX_WAIT_NS:
                self._waiting.append(fix)
        if not self._counts and (len(self._waiting) == _MAX_WAITING or (not wait and self._newest)):
            self._warn_once("No GNSS fix falls within the scans' stamps. Are they on one clock?")
        for trajectory in sorted(changed):
            self._use_held(self._held[trajectory])
            if self._untested[trajectory] >= _FIXES_PER_TEST:
                self._allow_for_drift(trajectory)
        if not wait and self._counts and not self.used and not self._warned:
            self._warn_once("GNSS is not used: the fixes and the odometry share too little motion to give a heading.")

    def _hold(self, fix: GnssFix, key: int, T_keyframe_base: Floats) -> bool:
        if self._counts[key] >= _MAX_FIXES_PER_KEYFRAME:
            return False
        self._counts[key] += 1
        geodetic = np.array([fix.latitude, fix.longitude, fix.altitude])
        antenna = T_keyframe_base[:3, :3] @ fix.antenna + T_keyframe_base[:3, 3]
        held = self._held[trajectory_of(key)]
        held.append(AttachedFix(key, fix.stamp, geodetic, fix.covariance + _MIN_SIGMA**2 * np.eye(3), antenna))
        put_fix(self._archive, held[-1])
        if len(held) > _MAX_HELD:
            drop_fix(self._archive, held.pop(0))
        return True

    def _use_held(self, held: list[AttachedFix]) -> None:
        if not self._is_aligned(held[-1].keyframe) and not self._align(held):
            return
        for fix in held:
            position = self._positions([fix])[0]
            if self._is_jump(fix, position):
                self.rejected += 1
                self._counts[fix.keyframe] -= 1
                drop_fix(self._archive, fix)
            else:
                fix.position = position
                self._add_factor(fix)
                self._untested[trajectory_of(fix.keyframe)] += 1
                put_fix(self._archive, fix)
        held.clear()

    def _is_aligned(self, key: int) -> bool:
        return self.datum is not None and self._estimator.components.of[key].has_prior

    def _align(self, held: list[AttachedFix]) -> bool:
        """Moves the fixes' component onto them, if they show its heading. The first time, that sets the datum."""
        estimator = self._estimator
        component = estimator.components.of[held[-1].keyframe]
        datum = self.datum or self._configured_datum
        if datum is None and any(each.has_prior for each in estimator.components.all):
            self._warn_once("GNSS is not used: other measurements define the map frame. Set backend.datum to use both.")
            return False
        if not component.has_prior:
            fixes = [fix for fix in held if estimator.components.of[fix.keyframe] is component]
            provisional = datum or _central_datum(fixes)
            sigmas = np.array([fix.horizontal_sigma for fix in fixes])
            shift = align_to_fixes(self._antennas(fixes), self._positions(fixes, provisional), sigmas)
            if shift is None:
                return False
            if datum is None:  # The map keeps its origin, and only turns.
                datum = Datum(*provisional.to_geodetic(shift[:3, 3]).tolist())
                datum = datum if np.isfinite(provisional.altitude) else replace(datum, altitude=np.nan)
                shift[:3, 3] = 0.0
            estimator.move(component, estimator.space.flatten(shift))
        if self.datum is None and datum is not None:
            self.datum = datum
            put_datum(self._archive, datum)
            logger.info("The map's axes are now east, north and up at %.7f°, %.7f°.", datum.latitude, datum.longitude)
        return True

    def _is_jump(self, fix: AttachedFix, position: Floats) -> bool:
        """Compares the fix's residual with those before it, so that drift that has built up does not count."""
        recent = list(self._recent[trajectory_of(fix.keyframe)])[-_REFERENCE_FIXES:]
        residual = position - self._antennas([fix])[0]
        covariance = fix.covariance
        if recent:
            residual -= np.median(np.array([each.position for each in recent]) - self._antennas(recent), axis=0)
            covariance = covariance + np.mean([each.covariance for each in recent], axis=0) / len(recent)
        metres = self._timelines.distance(trajectory_of(fix.keyframe), recent[0].stamp if recent else None, fix.stamp)
        covariance = covariance[:2, :2] + (_DRIFT_SHARE * metres) ** 2 * np.eye(2)

        def is_outside(covariance: Floats) -> bool:
            return bool(residual[:2] @ np.linalg.solve(covariance, residual[:2]) > _JUMP_SIGMAS**2)

        # The graph's own uncertainty costs a solve, so it is asked for only when it may matter.
        return is_outside(covariance) and is_outside(covariance + self._horizontal_covariance(fix.keyframe))

    def _horizontal_covariance(self, key: int) -> Floats:
        """The 2×2 covariance of a keyframe's position in the map; zero while that is unobservable."""
        covariance = self._estimator.gating_covariance()
        if not np.all(covariance.observable([key])):
            return np.zeros((2, 2))
        size = self._estimator.space.point.dim
        rotation = self._estimator.pose(key)[:2, :size]
        return rotation @ covariance.joint([key])[:size, :size] @ rotation.T

    def _allow_for_drift(self, trajectory: int) -> None:
        """Adds noise to the trajectory's odometry, step by step, until the fixes scatter evenly about it."""
        self._untested[trajectory] = 0
        levels = [level for level in DRIFT_LEVELS if level > self._constraints.drift.get(trajectory, 0.0)]
        fixes = self._recent[trajectory]
        for level in levels:
            self._estimator.solve()
            residuals = np.array([fix.position for fix in fixes]) - self._antennas(fixes)
            sigmas = np.sqrt([self._covariance(fix).diagonal() for fix in fixes])
            if not are_offset((residuals / sigmas)[:, : self._estimator.space.point.dim]):
                return
            logger.info("The odometry drifts away from GNSS. Its noise is raised by %g m after one metre.", level)
            self._constraints.set_drift(trajectory, level)
            put_drift(self._archive, trajectory, level)
            self._estimator.optimize()

    def _covariance(self, fix: AttachedFix) -> Floats:
        assert self.datum is not None
        covariance = fix.covariance.copy()
        if np.isnan(fix.geodetic[2] + self.datum.altitude):
            covariance[2, :] = covariance[:, 2] = 0.0
            covariance[2, 2] = _NO_ALTITUDE_SIGMA**2
        return covariance

    def _add_factor(self, fix: AttachedFix) -> None:
        assert fix.position is not None
        space = self._estimator.space
        size = space.point.dim
        row = np.concatenate([fix.position[:size], fix.antenna[:size]])
        information = np.linalg.inv(self._covariance(fix)[:size, :size])
        self._estimator.add_gnss_fix(fix.keyframe)
        self._estimator.add(PendingFactor(space.offset_position, (fix.keyframe,), row, information, _ROBUST_LOSS))
        self._recent[trajectory_of(fix.keyframe)].append(fix)
        self.used.append(fix)

    def _antennas(self, fixes: Sequence[AttachedFix]) -> Floats:
        """The (n, 3) positions in the map at which the graph has the antenna."""
        poses = self._estimator.poses([fix.keyframe for fix in fixes])
        return np.einsum("nij,nj->ni", poses[:, :3, :3], [fix.antenna for fix in fixes]) + poses[:, :3, 3]

    def _positions(self, fixes: Sequence[AttachedFix], datum: Datum | None = None) -> Floats:
        """The (n, 3) positions in the map that the fixes measure. One with no altitude gets the graph's height."""
        datum = datum or self.datum
        assert datum is not None
        geodetic = np.array([fix.geodetic for fix in fixes])
        positions = datum.to_map(geodetic)
        if (unknown := np.isnan(geodetic[:, 2] + datum.altitude)).any():
            positions[unknown, 2] = self._antennas(fixes)[unknown, 2]
        return positions

    def _warn_once(self, text: str) -> None:
        if text not in self._warned:
            self._warned.add(text)
            logger.warning("%s", text)


def _central_datum(fixes: Sequence[AttachedFix]) -> Datum:
    """A place among the fixes, which a few wild ones do not move."""
    geodetic = np.array([fix.geodetic for fix in fixes])
    latitude, longitude, _ = geodetic[np.argsort(geodetic[:, 0])[len(fixes) // 2]]
    altitudes = geodetic[np.isfinite(geodetic[:, 2]), 2]
    return Datum(latitude, longitude, float(np.median(altitudes)) if 2 * len(altitudes) > len(fixes) else np.nan)
