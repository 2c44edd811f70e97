"""Scan-to-local-map tracking: aligns from the smoother's forecast, and tries other hypotheses if that fails."""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from operator import attrgetter

import numpy as np

from lsq_ros.config.frontend import FrontendConfig
from lsq_ros.geometry import se3_matrix
from lsq_ros.registration.downsampling import spread_indices
from lsq_ros.registration.quality import RegistrationResult, with_added_variance
from lsq_ros.slam.frontend.local_map.depth_model import DepthModel
from lsq_ros.slam.frontend.local_map.voxel_map import VoxelMap
from lsq_ros.slam.frontend.preprocessing.sweep import Sweep
from lsq_ros.slam.frontend.smoother.forecast import Forecast
from lsq_ros.slam.frontend.tracking import hypotheses
from lsq_ros.slam.frontend.tracking.aligner import Aligner, Alignment
from lsq_ros.slam.frontend.tracking.hypotheses import Hypothesis, LastView
from lsq_ros.slam.frontend.tracking.sweep_factor import LocalMap, Prediction
from lsq_ros.support.arrays import Floats

# The bounds of the adaptive correspondence threshold, in voxels: above the map's noise, and within its coarsest grid.
_MIN_THRESHOLD = 0.1
_MAX_THRESHOLD = 2.0
# As shares of the sensor's usual fit: below the first other hypotheses are tried, and below the second it is lost.
_DOUBTFUL_FIT = 0.7
_LOST_FIT = 0.45
# The usual fit before any is known, and the fit below which no scan counts as matched.
_FIRST_FIT = 0.5
_MIN_FIT = 0.03
# While wheels or an IMU carry the pose, a poor fit is new ground unless this share of the points is in free space.
_MAX_CONTRADICTION = 0.2
# Without them, a poor fit is only a noisy one if this share of the points matches and hardly any is in free space.
_MIN_UNAIDED_OVERLAP = 0.6
_MAX_UNAIDED_CONTRADICTION = 0.01
# Radians. One step of the smoother, from the forecast, is exact enough for a scan that is turned by less.
_MAX_LINEAR_TURN = 0.02
# From a forecast that may be outside the basin of convergence, this share of the facing points must agree too.
_MIN_AGREEMENT = 0.8
# The points that a search aligns from each start: enough to rank them.
_SEARCH_POINTS = 400
# A new local map takes over after so many lost sweeps that fit each other.
_SWEEPS_TO_RESTART = 4
# Noise can match noise, so a new local map needs a high fit. The threshold decays with each lost scan, so that
# tracking also recovers in sparse scenes.
_RESTART_FIT = 0.7
_RESTART_FIT_DECAY = 0.99


@dataclass(frozen=True, eq=False)
class Track:
    """What tracking made of a sweep.

    Attributes:
        forecast: the one that the sweep agrees with; `velocity` deskews its sweep.
        registration: the scan's own result, and `measurement` the part of it that the smoother is to take.
        lost: why the scan does not fit the local map, or "". `restarted` marks the first scan in a new one.
        surprising: the measurement is far from the forecast.
    """

    forecast: Forecast
    velocity: Floats
    registration: RegistrationResult | None = None
    measurement: RegistrationResult | None = None
    lost: str = ""
    restarted: bool = False
    surprising: bool = False


@dataclass
class _SensorHistory:
    usual_fit: float = _FIRST_FIT
    last_view: LastView | None = None


class Tracker:
    """Holds the local map, and what recent sweeps have shown about the forecast's error and the fit to expect."""

    def __init__(self, config: FrontendConfig) -> None:
        self.reconfigure(config)
        self._maps: dict[str, LocalMap] = {}
        self._sensors: defaultdict[str, _SensorHistory] = defaultdict(_SensorHistory)
        # While lost, a spare map grows from the lost sweeps. It takes over only if they agree with each other.
        self._spare: LocalMap | None = None
        self._spare_sweeps = 0
        self._lost_sweeps = 0
        self._forecast_error = math.inf

    def reconfigure(self, config: FrontendConfig) -> None:
        """Takes new settings, and keeps the map."""
        self._aligner = Aligner(config)

    def local_map(self, sweep: Sweep) -> LocalMap | None:
        """The map that a sweep is tracked against. Lidars and lasers share one; each depth camera has its own."""
        return self._maps.get(_map_name(sweep))

    def restart(self, sweep: Sweep, T_odom_base: Floats, velocity: Floats) -> None:
        """Starts a new local map from one sweep."""
        self._maps = {_map_name(sweep): _new_map(sweep, T_odom_base, velocity)}
        self._sensors.clear()
        self._sensors[sweep.frame].last_view = LastView(sweep, velocity, T_odom_base)

    def forget_maps(self) -> None:
        """Frees the local maps. The next sweep would start a new one."""
        self._maps = {}
        self._spare = None

    def track(self, forecast: Forecast, without_sensors: Callable[[], Forecast]) -> Track:
        """Registers the forecast's sweep. `without_sensors` gives the forecast of the motion model alone."""
        sweep = _sweep_of(forecast)
        sensor = self._sensors[sweep.frame]
        if (local_map := self.local_map(sweep)) is None:
            return Track(forecast, forecast.velocity)
        track = self._locate(local_map, forecast, without_sensors, sensor)
        if not track.lost:
            self._spare = None
            self._lost_sweeps = 0
            return track
        if sensor.last_view is None:  # Another sensor's first scan, which need not overlap the map.
            return Track(forecast, forecast.velocity)
        return self._track_on_spare(track, without_sensors)

    def locate(self, forecast: Forecast, without_sensors: Callable[[], Forecast]) -> Track:
        """Registers the forecast's sweep, and changes nothing."""
        sweep = _sweep_of(forecast)
        return self._locate(self._maps[_map_name(sweep)], forecast, without_sensors, _SensorHistory())

    def update_map(self, track: Track, T_odom_base: Floats) -> None:
        """Adds a tracked sweep to the local map, or a lost one to the spare map, at the smoother's 4×4 pose."""
        sweep = _sweep_of(track.forecast)
        local_map = self._spare if track.lost else self.local_map(sweep)
        if local_map is not None:
            local_map.add(sweep, track.velocity, T_odom_base, track.registration)
        elif track.lost:
            self._spare = _new_map(sweep, T_odom_base, track.velocity)
        else:
            self._maps[_map_name(sweep)] = _new_map(sweep, T_odom_base, track.velocity)
        if track.lost:
            return
        sensor = self._sensors[sweep.frame]
        sensor.last_view = LastView(sweep, track.velocity, T_odom_base)
        if track.registration is not None:
            sensor.usual_fit += 0.2 * (track.registration.fit - sensor.usual_fit)
            innovation = se3_matrix.local_coordinates(track.forecast.T_odom_base, T_odom_base)
            usual = min(self._forecast_error, sweep.voxel_size)
            error = se3_matrix.displacement(innovation, sweep.scene_scale)
            self._forecast_error = math.sqrt(0.9 * usual**2 + 0.1 * error**2)

    def _locate(
        self, local_map: LocalMap, forecast: Forecast, without_sensors: Callable[[], Forecast], sensor: _SensorHistory
    ) -> Track:
        sweep = _sweep_of(forecast)
        threshold = min(max(self._forecast_error / sweep.voxel_size, _MIN_THRESHOLD), _MAX_THRESHOLD)
        alignment = self._aligner.align(local_map, sweep, _prediction(forecast), threshold * sweep.voxel_size)
        best = Hypothesis.of(forecast, alignment)
        agrees = best.chi2 < hypotheses.MAX_AGREEING_CHI2 or not forecast.has_sensors
        if not (agrees and _fits(alignment, forecast, _DOUBTFUL_FIT * sensor.usual_fit)):
            best = self._likeliest(local_map, best, without_sensors() if forecast.has_sensors else forecast, sensor)

        result = best.alignment.result
        unmatched = result.fit < max(_LOST_FIT * sensor.usual_fit, _MIN_FIT) or not result.information.any()
        if unmatched and not _is_borne_out(best):
            reason = f"The scan does not fit the local map: {result.overlap:.0%} of it matches."
            return Track(forecast, forecast.velocity, result, lost=reason)
        axes = se3_matrix.twist_axes(sweep.planar)
        velocity = best.alignment.velocity.copy()
        velocity[axes] -= best.measurement.null_space_projector @ (velocity - best.forecast.velocity)[axes]
        turn = se3_matrix.local_coordinates(best.forecast.T_odom_base, result.T_fixed_moving)[3:]
        surprising = best.chi2 > hypotheses.MAX_AGREEING_CHI2 or math.hypot(*turn) > _MAX_LINEAR_TURN
        measurement = best.measurement
        if best.forecast.imu is not None and local_map.false_planes and not sweep.planar:
            # False planes shift scan after scan alike, by more than they show. The IMU's biases must not absorb that.
            shift = local_map.false_planes * sweep.voxel_size
            measurement = with_added_variance(measurement, shift**2)
        return Track(best.forecast, velocity, result, measurement, surprising=surprising)

    def _likeliest(
        self, local_map: LocalMap, first: Hypothesis, unaided: Forecast, sensor: _SensorHistory
    ) -> Hypothesis:
        """The best of the first alignment, a cautious one, and a search. Each may leave out sensors or directions."""
        aided = first.forecast

        def judge(forecast: Forecast, alignment: Alignment) -> Hypothesis:
            pose = (_sweep_of(forecast), forecast.velocity, alignment.result.T_fixed_moving)
            contradiction = sensor.last_view.contradiction(*pose) if sensor.last_view else 0.0
            options = []
            if aided.sweep is forecast.sweep:
                options.append(Hypothesis.of(aided, alignment, contradiction))
                options += [options[0].with_sensors_overruling()] if aided.has_sensors else []
            if aided.has_sensors and unaided.sweep is forecast.sweep:
                options.append(Hypothesis.of(unaided, alignment, contradiction, hypotheses.SENSOR_FAULT_NATS))
            return min(options, key=attrgetter("cost"))

        def refine(forecast: Forecast, start: Prediction) -> Hypothesis:
            sweep = _sweep_of(forecast)
            return judge(forecast, self._aligner.align(local_map, sweep, start, _MIN_THRESHOLD * sweep.voxel_size))

        best = judge(aided, first.alignment)
        if aided.has_sensors:
            if _fits(first.alignment, aided, _DOUBTFUL_FIT * sensor.usual_fit):
                return best
            best = min(best, refine(aided, _prediction(aided, tight=True)), key=attrgetter("cost"))

        sweep = _sweep_of(unaided)
        prediction = _prediction(unaided)
        few = replace(sweep, sample=sweep.sample[spread_indices(len(sweep.sample), _SEARCH_POINTS)])
        found = best
        for start in hypotheses.search_starts(unaided, sweep):
            if _least_cost(aided, start, sensor.usual_fit) > found.cost:
                continue
            alignment = self._aligner.align(local_map, few, replace(prediction, T_odom_base=start), sweep.voxel_size)
            if (trial := judge(unaided, alignment).paying_for_its_start()).cost < found.cost:
                found = trial
                if _fits(alignment, unaided, 0.9 * sensor.usual_fit):
                    break
        if found is best:
            return best
        result, velocity, _ = found.alignment
        refined = refine(unaided, replace(prediction, T_odom_base=result.T_fixed_moving, velocity=velocity))
        return min(best, refined.paying_for_its_start(), key=attrgetter("cost"))

    def _track_on_spare(self, lost: Track, without_sensors: Callable[[], Forecast]) -> Track:
        self._lost_sweeps += 1
        sweep = _sweep_of(lost.forecast)
        demanding = _SensorHistory(usual_fit=_RESTART_FIT * _RESTART_FIT_DECAY**self._lost_sweeps)
        track = lost if self._spare is None else self._locate(self._spare, lost.forecast, without_sensors, demanding)
        if (
            self._spare is None
            or track.registration is None
            or track.registration.fit < _LOST_FIT * demanding.usual_fit
        ):
            self._spare = None
            self._spare_sweeps = 1
            return lost
        self._spare_sweeps += 1
        if self._spare_sweeps < _SWEEPS_TO_RESTART:
            return replace(track, lost=lost.lost)
        self._maps = {_map_name(sweep): self._spare}
        self._spare = None
        self._sensors.clear()
        return replace(track, lost="", restarted=True)


def _sweep_of(forecast: Forecast) -> Sweep:
    assert forecast.sweep is not None
    return forecast.sweep


def _map_name(sweep: Sweep) -> str:
    return sweep.frame if sweep.view else ""


def _new_map(sweep: Sweep, T_odom_base: Floats, velocity: Floats) -> LocalMap:
    local_map = DepthModel() if sweep.view else VoxelMap()
    local_map.add(sweep, velocity, T_odom_base, None)
    return local_map


def _prediction(forecast: Forecast, tight: bool = False) -> Prediction:
    """The forecast as an alignment's prior.

    Unless `tight`, that is wider than the forecast: the smoother weighs the two afterwards, and needs the scan's view.
    """
    sigma = np.sqrt(forecast.covariance.diagonal())
    if not tight:
        metres = math.hypot(*forecast.step[:3])
        sigma = sigma + 0.1 * np.repeat([metres, math.hypot(*forecast.step[3:]) + metres / 2], 3) * forecast.has_sensors
    timing = forecast.timing
    measured = timing.irregular or "velocity" in forecast.window
    seconds = math.inf if measured else max(timing.seconds, timing.period / 2)
    return Prediction(forecast.T_odom_base, forecast.velocity, sigma + 1e-3, forecast.velocity_sigma, seconds)


def _fits(alignment: Alignment, forecast: Forecast, min_fit: float) -> bool:
    """From a forecast that may be voxels off, a good fit is not enough: every direction must be seen, and agree."""
    result = alignment.result
    vague = (
        not forecast.dead_reckons and forecast.covariance.diagonal()[:2].max() > _sweep_of(forecast).voxel_size ** 2 / 4
    )
    settled = result.agreement > _MIN_AGREEMENT and not len(result.degenerate_directions)
    return result.fit >= min_fit and (settled or not vague or result.overlap > 0.95)


def _is_borne_out(poor_fit: Hypothesis) -> bool:
    """Whether free space says that an alignment is right although it fits poorly."""
    if poor_fit.forecast.dead_reckons:
        return poor_fit.contradiction <= _MAX_CONTRADICTION
    result = poor_fit.alignment.result
    matches = result.overlap > _MIN_UNAIDED_OVERLAP and result.flatness > _MIN_UNAIDED_OVERLAP
    return matches and poor_fit.contradiction < _MAX_UNAIDED_CONTRADICTION and bool(result.information.any())


def _least_cost(forecast: Forecast, start: Floats, usual_fit: float) -> float:
    """A lower bound on the cost of a hypothesis near a 4×4 start, if it fits somewhat better than usual."""
    offset = se3_matrix.local_coordinates(forecast.T_odom_base, start)
    chi2 = float((offset**2 / forecast.covariance.diagonal()).sum()) / 4
    motion = min(hypotheses.surprise(forecast, chi2), hypotheses.SENSOR_FAULT_NATS)
    return motion - hypotheses.fit_nats(forecast) * min(usual_fit + 0.4, 1.0)
