"""Scan-to-local-map tracking: coarse to fine from a prediction, with a wider search when that does not fit."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from lsq_ros.config.frontend import FrontendConfig
from lsq_ros.geometry import se3_matrix
from lsq_ros.registration.downsampling import spread_indices
from lsq_ros.registration.quality import RegistrationResult
from lsq_ros.slam.frontend.local_map.depth_model import DepthModel
from lsq_ros.slam.frontend.local_map.voxel_map import VoxelMap
from lsq_ros.slam.frontend.preprocessing.sweep import Sweep
from lsq_ros.slam.frontend.tracking.aligner import Aligner, Alignment
from lsq_ros.slam.frontend.tracking.sweep_factor import LocalMap, Prediction
from lsq_ros.support.arrays import Floats

# The bounds of the adaptive slack, in voxels.
_LEAST_SLACK = 0.1
_MOST_SLACK = 2.0
# Against the usual fit, one below the first share is searched around, and one below the second is lost.
_DOUBTFUL = 0.7
_LOST = 0.45
_FIRST_FIT = 0.5
_LEAST_FIT = 0.03
_FIRM_AGREEMENT = 0.8
_CLEARLY = 1.05
_SEARCH_POINTS = 400
_TURN_STEP = 0.2
_SWEEPS_TO_RESTART = 4
_SPARE_FIT = 0.7
_SINKING = 0.99


@dataclass(frozen=True, eq=False)
class Track:
    """The pose at the middle of a sweep, the velocity during it, and the evidence for them.

    `lost` is the reason why the pose is not to be trusted, or "". `restarted` marks the first pose in a new map.
    """

    T_odom_base: Floats
    velocity: Floats
    registration: RegistrationResult | None = None
    lost: str = ""
    restarted: bool = False


class Tracker:
    """Holds the local map, and what recent sweeps have taught about the prediction and the fit to expect."""

    def __init__(self, config: FrontendConfig) -> None:
        self.reconfigure(config)
        self._map: LocalMap | None = None
        # While lost, a spare map grows from the lost sweeps. It takes over only if they agree with each other.
        self._spare: LocalMap | None = None
        self._spare_sweeps = self._lost_sweeps = 0
        self._prediction_error = math.inf
        self._usual_fit = _FIRST_FIT

    def reconfigure(self, config: FrontendConfig) -> None:
        """Takes new settings, and keeps the map."""
        self._aligner = Aligner(config)

    def restart(self, sweep: Sweep, T_odom_base: Floats, velocity: Floats) -> None:
        """Starts a new local map from one sweep."""
        self._map = _new_map(sweep, T_odom_base, velocity)

    def track(self, sweep: Sweep, prediction: Prediction) -> Track:
        """Registers a sweep, and adds it to the local map."""
        if self._map is None:
            self.restart(sweep, prediction.T_odom_base, prediction.velocity)
            return Track(prediction.T_odom_base, prediction.velocity)
        track = self.locate(sweep, prediction)
        if track.lost:
            return self._track_on_spare(sweep, prediction, track)
        assert track.registration is not None
        self._spare = None
        self._lost_sweeps = 0
        self._map.add(sweep, track.velocity, track.T_odom_base, track.registration)
        error = se3_matrix.displacement(
            se3_matrix.local_coordinates(prediction.T_odom_base, track.T_odom_base), sweep.reach
        )
        usual = min(self._prediction_error, sweep.voxel_size)
        self._prediction_error = math.sqrt(0.9 * usual**2 + 0.1 * error**2)
        self._usual_fit += 0.2 * (track.registration.fit - self._usual_fit)
        return track

    def locate(self, sweep: Sweep, prediction: Prediction) -> Track:
        """Registers a sweep, and changes nothing."""
        assert self._map is not None
        return self._locate(self._map, sweep, prediction, self._usual_fit)

    def _locate(self, local_map: LocalMap, sweep: Sweep, prediction: Prediction, usual_fit: float) -> Track:
        slack = min(max(self._prediction_error, _LEAST_SLACK * sweep.voxel_size), _MOST_SLACK * sweep.voxel_size)
        found = self._aligner.align(local_map, sweep, prediction, slack)
        if not _convinces(found, prediction, _DOUBTFUL * usual_fit):
            found = self._search(local_map, sweep, prediction, usual_fit, found)
        result, velocity, blind = found
        if found.result.fit < max(_LOST * usual_fit, _LEAST_FIT) or not result.information.any():
            reason = f"The scan does not fit the local map: {result.overlap:.0%} of it matches."
            return Track(prediction.T_odom_base, prediction.velocity, result, reason)
        T_odom_base = se3_matrix.reset_along(result.T_fixed_moving, prediction.T_odom_base, blind)
        axes = se3_matrix.twist_axes(sweep.planar)
        velocity = velocity.copy()
        velocity[axes] -= blind @ (velocity - prediction.velocity)[axes]
        return Track(se3_matrix.normalize(T_odom_base), velocity, result)

    def _track_on_spare(self, sweep: Sweep, prediction: Prediction, lost: Track) -> Track:
        # Fog fits fog tolerably, so a spare map must fit well. The bar sinks, lest a poor scene keep us lost for ever.
        self._lost_sweeps += 1
        bar = _SPARE_FIT * _SINKING**self._lost_sweeps
        track = lost if self._spare is None else self._locate(self._spare, sweep, prediction, bar)
        if self._spare is None or track.lost:
            self._spare = _new_map(sweep, prediction.T_odom_base, prediction.velocity)
            self._spare_sweeps = 1
            return lost
        self._spare.add(sweep, track.velocity, track.T_odom_base, track.registration)
        self._spare_sweeps += 1
        if self._spare_sweeps < _SWEEPS_TO_RESTART:
            return replace(track, lost=lost.lost)
        self._map = self._spare
        self._spare = None
        self._usual_fit = _FIRST_FIT
        return replace(track, restarted=True)

    def _search(
        self, local_map: LocalMap, sweep: Sweep, prediction: Prediction, usual_fit: float, first: Alignment
    ) -> Alignment:
        """Aligns a few points from many poses, and refines the best."""
        if _CLEARLY * first.result.overlap >= 1.0:
            return first
        few = replace(sweep, sample=sweep.sample[spread_indices(len(sweep.sample), _SEARCH_POINTS)])
        best = None
        for start in _starts(sweep, prediction):
            trial = self._aligner.align(local_map, few, start, sweep.voxel_size)
            if _beats(trial, first) and (best is None or trial.result.fit > best.result.fit):
                best = trial
                if _convinces(best, prediction, 0.9 * usual_fit):
                    break
        if best is None:
            return first
        start = replace(prediction, T_odom_base=best.result.T_fixed_moving, velocity=best.velocity)
        refined = self._aligner.align(local_map, sweep, start, _LEAST_SLACK * sweep.voxel_size)
        return refined if _beats(refined, first) else first


def _new_map(sweep: Sweep, T_odom_base: Floats, velocity: Floats) -> LocalMap:
    local_map = DepthModel() if sweep.view else VoxelMap()
    local_map.add(sweep, velocity, T_odom_base, None)
    return local_map


def _beats(found: Alignment, other: Alignment) -> bool:
    """By matching more points: agreement alone also rises where a pose moves the awkward ones out of sight."""
    return found.result.overlap > _CLEARLY * other.result.overlap and found.result.fit > other.result.fit


def _convinces(found: Alignment, prediction: Prediction, least_fit: float) -> bool:
    """From a doubtful prediction, a good fit is not enough: every direction must be seen, and agree."""
    result = found.result
    settled = result.agreement > _FIRM_AGREEMENT and not len(result.degenerate_directions)
    return result.fit >= least_fit and (settled or not prediction.doubtful)


def _starts(sweep: Sweep, prediction: Prediction) -> Iterator[Prediction]:
    """The likeliest first: the prediction and its alternatives, then ever farther ahead, behind and turned."""
    yield prediction
    T = prediction.T_odom_base
    for T_other, velocity in prediction.alternatives():
        yield replace(prediction, T_odom_base=T_other, velocity=velocity)
    # A camera without a mount is its own base, and then turns about its y axis and advances along z.
    T_base_camera = sweep.view.T_base_camera if sweep.view else None
    ahead, up = (np.eye(3)[0], np.eye(3)[2]) if T_base_camera is None else (T_base_camera[:3, 2], T_base_camera[:3, 1])
    for distance in (1, -1, 2, -2, 3, -3):
        yield replace(prediction, T_odom_base=_turned(T, up * _TURN_STEP * distance))
        yield replace(prediction, T_odom_base=T @ se3_matrix.translation(ahead * 3 * sweep.voxel_size * distance))
    # After a gap the robot may have turned any way. Beyond a quarter turn, a corridor would fit backwards too.
    if prediction.T_odom_last is not None:
        for angle in np.outer(np.arange(_TURN_STEP, np.pi / 2 + _TURN_STEP, _TURN_STEP), (1, -1)).ravel():
            yield replace(prediction, T_odom_base=_turned(prediction.T_odom_last, up * angle), velocity=np.zeros(6))


def _turned(T: Floats, rotation: Floats) -> Floats:
    return T @ se3_matrix.exp(np.concatenate([np.zeros(3), rotation]))
