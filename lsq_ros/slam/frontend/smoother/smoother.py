"""Predicts the state at each scan from everything else, and then takes the scan in."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from lsq_ros.config.frontend import FrontendConfig
from lsq_ros.factors.gaussian import Prior
from lsq_ros.factors.variables import SE3
from lsq_ros.geometry import se3_matrix
from lsq_ros.registration import RegistrationResult
from lsq_ros.registration.quality import lone_object_sigma
from lsq_ros.slam.frontend.preprocessing.sweep import Sweep
from lsq_ros.slam.frontend.smoother.degeneracy import Degeneracy
from lsq_ros.slam.frontend.smoother.forecast import Forecast
from lsq_ros.slam.frontend.smoother.inertial import Inertial
from lsq_ros.slam.frontend.smoother.landmarks import LandmarkTracks
from lsq_ros.slam.frontend.smoother.motion_model import MotionModel
from lsq_ros.slam.frontend.smoother.wheels import AXES, WheelModel, WheelStep
from lsq_ros.slam.frontend.smoother.window import Timing, Window
from lsq_ros.support.arrays import Floats, identity

# A wheel step is a jump of the odometry if its chi2 against the motion model exceeds this: 7 standard deviations.
_MAX_WHEEL_CHI2 = 50.0
# Metres and radians that are added to those deviations, so that coarse encoders and jittery stamps make no jump.
_WHEEL_JUMP_SIGMA = 0.05
# The information that holds a planar robot's height, roll and pitch at zero.
_PLANAR_INFORMATION = np.diag([0.0, 0.0, 1e8, 1e8, 1e8, 0.0])
# A direction teaches the wheels' noise only if a moving object could shift it by less than this many metres.
# Wheels that were doubted for such an object could no longer overrule it.
_MAX_TEACHING_SIGMA = 0.015
# Metres. A pose that is less certain has nothing left to remember, and would soon exhaust the precision of H.
_MAX_POSE_SIGMA = 30.0
# With a velocity known to this many m/s, IMU deskewing is good to a few millimetres and needs no correction.
_DESKEWED_VELOCITY_SIGMA = 0.05
# Beyond this multiple of its stated noise, the IMU deskews worse than a constant velocity does.
_MAX_DESKEWING_NOISE_SCALE = 100.0


class Estimate(NamedTuple):
    """The newest state. Of the pose's 6×6 `covariance`, the step added `added_covariance` in degenerate directions."""

    T_odom_base: Floats
    twist: Floats
    twist_covariance: Floats
    covariance: Floats
    added_covariance: Floats
    unmeasured_twist_covariance: Floats


class Smoother:
    """A window of two states: the last scan's, under the prior that all earlier ones left, and the new one.

    A state is the pose and the twist. Wheels add their calibration, and an IMU adds velocity, biases and gravity.
    """

    def __init__(self, config: FrontendConfig) -> None:
        self.motion_model = MotionModel(config)
        self.wheels = WheelModel(config)
        self.inertial = Inertial(config)
        self.landmarks = LandmarkTracks()
        self.start(identity(4), np.zeros(6))

    def reconfigure(self, config: FrontendConfig) -> None:
        """Takes new settings, and keeps the state."""
        self.motion_model.reconfigure(config)
        self.wheels.config = config
        self.inertial.config = config

    def start(self, T_odom_base: Floats, twist: Floats) -> None:
        """Starts at a known pose, with a guess of the twist."""
        self.window = Window()
        self.motion_model.start(self.window, T_odom_base, twist)
        self._covariance = self.window.covariance("pose", "twist")
        self._degeneracy = Degeneracy()

    def is_jump(self, wheels: WheelStep, timing: Timing) -> bool:
        """Whether no robot could have made this step, so that the odometry was reset or has skipped."""
        sigma = self.motion_model.step_sigma(self._covariance[6:, 6:], self.window.value("twist"), timing)[AXES]
        surprise = wheels.step - self.motion_model.expected_step(self.window, timing)[AXES]
        return bool((surprise**2 / (sigma**2 + _WHEEL_JUMP_SIGMA**2)).sum() > _MAX_WHEEL_CHI2)

    def forecast(
        self, timing: Timing, sweep: Sweep | None, wheels: WheelStep | None, use_imu: bool, planar: bool = False
    ) -> Forecast:
        """Predicts the next state, and changes nothing. `planar` is for a forecast without a sweep."""
        window = self.window.copy()
        planar = planar if sweep is None else sweep.planar
        imu = self.inertial.measure(window, timing, planar) if use_imu else None
        self.inertial.prepare(window, imu)
        T_odom_last = window.T_odom_base
        step = self.motion_model.expected_step(window, timing)
        velocity = None
        if imu is not None and imu.full:
            T_odom_next, velocity = self.inertial.predict(window, imu)
            step = se3_matrix.local_coordinates(T_odom_last, T_odom_next)
        if wheels is not None:
            step[AXES] = self.wheels.calibrated(window, wheels.step)
        if imu is not None:
            step[3:] = imu.rotation

        before = window.keys["last pose"] = window.keys["pose"]
        self.motion_model.add_state(window, timing, step, wheels is not None or (imu is not None and imu.full))
        if wheels is not None:
            self.wheels.add_factor(window, wheels)
        else:
            window.forget("wheel jitter")
        imu_factor = None if imu is None else self.inertial.add_factor(window, before, imu, velocity)
        window.solve(1 if imu is None else 3)

        T_odom_base = window.T_odom_base
        forecast = Forecast(
            window=window,
            timing=timing,
            sweep=sweep,
            T_odom_base=T_odom_base,
            covariance=window.covariance("pose"),
            T_odom_last=T_odom_last,
            step=se3_matrix.local_coordinates(T_odom_last, T_odom_base),
            velocity=window.value("twist"),
            velocity_sigma=self.motion_model.sweep_velocity_sigma(timing),
            wheels=wheels,
            imu=imu,
            imu_factor=imu_factor,
            has_landmarks=bool(self.landmarks),
        )
        return forecast if imu is None else self._deskewed(forecast)

    def deskew(self, sweep: Sweep, end: int, window: Window) -> Sweep:
        """The sweep deskewed by the IMU, if it can be. Its middle is the window's newest state, at the stamp `end`."""
        if sweep.times is None or self.inertial.noise_scale > _MAX_DESKEWING_NOISE_SCALE:
            return sweep
        # The path also reaches the middle and the scan's stamp, where those lie outside the sweep.
        seconds = (float(sweep.times.min()), float(sweep.times.max()), -sweep.middle, 0.0)
        stamps = (end + round(min(seconds) * 1e9), end, end + round(max(seconds) * 1e9))
        path = self.inertial.sweep_path(window, stamps, sweep.planar)
        return sweep if path is None else sweep.along(*path)

    def update(
        self, forecast: Forecast, scan: RegistrationResult | None, surprising: bool, overruled: Forecast
    ) -> Estimate:
        """Adds the registered scan, if any, and solves. Call `slide` next.

        A `surprising` scan is far from the forecast, so the solve starts at the scan and lets the robust kernels act.
        If `overruled` is another forecast, its sensors were wrong, and are trusted less from now on.
        """
        window = forecast.window
        degenerate = identity(6)
        if scan is not None:
            embed = identity(6)[se3_matrix.twist_axes(len(scan.information) == 3)]
            degenerate = embed.T @ scan.null_space_projector @ embed
            information = embed.T @ forecast.weigh(scan).information @ embed + (len(embed) == 3) * _PLANAR_INFORMATION
            registered = se3_matrix.to_value(scan.T_fixed_moving)
            if len(embed) == 3:
                registered[2:5] = 0.0  # Its height and tilt came from the forecast, and could drift with it.
            window.graph.add_factor(Prior(SE3), [window.keys["pose"]], registered, information)
            self._degeneracy.hold(forecast, degenerate)
            if surprising:
                start = se3_matrix.reset_along(scan.T_fixed_moving, forecast.T_odom_base, scan.null_space_projector)
                window.graph.set_value(window.keys["pose"], se3_matrix.to_value(start))
            window.solve(6 if surprising else 1 if forecast.imu is None else 2)
            self.landmarks.update(window, forecast.timing, forecast.velocity_sigma, planar=len(embed) == 3)

        T_odom_base = window.T_odom_base
        covariance = window.covariance("pose", "twist")
        added = self._degeneracy.advance(forecast, degenerate, self._covariance[:6, :6], covariance[:6, :6])
        self._learn(forecast, scan)
        window.forget("last pose", "last wheel jitter")
        if overruled is not forecast:
            for sensor, step in ((self.wheels, overruled.wheels), (self.inertial, overruled.imu)):
                if step is not None:
                    sensor.distrust()
        self.window = window
        self._covariance = covariance
        unmeasured = self._degeneracy.twist_covariance
        twist_covariance = covariance[6:, 6:] + unmeasured
        return Estimate(T_odom_base, window.value("twist"), twist_covariance, covariance[:6, :6], added, unmeasured)

    def slide(self, registered: bool) -> None:
        """Marginalises the older state. If the scan was `registered`, it has joined the local map."""
        degenerate = self._degeneracy.projector
        renewed = self._degeneracy.renewed
        if self._covariance.diagonal()[:6].max() > _MAX_POSE_SIGMA**2:
            self.start(self.window.T_odom_base, self.window.value("twist"))
            return
        if registered and renewed and degenerate.any() and not self.landmarks:
            scaling = identity(12)
            scaling[:6, :6] -= renewed * degenerate
            self.window.scale_pose_error(scaling[:6, :6], math.sqrt(self._covariance.diagonal()[:6].max()))
            self._covariance = scaling @ self._covariance @ scaling.T
        self.window.slide()

    def up_in_odom(self) -> tuple[Floats, float] | None:
        """The unit vector against gravity in the odometry frame, and its standard deviation in radians, if known."""
        if "velocity" not in self.window:
            return None
        gravity = self.window.value("gravity")
        sigma = math.sqrt(self.window.covariance("gravity").trace() / 2)
        return -gravity / np.linalg.norm(gravity), sigma

    def extrapolate(self, timing: Timing, planar: bool) -> tuple[Floats, Floats] | None:
        """The 4×4 pose at `timing.end` and the mean twist up to then, by wheels and IMU; None if neither tells."""
        window = self.window
        imu = self.inertial.measure(window, timing, planar)
        imu = imu if self.inertial.noise_scale < _MAX_DESKEWING_NOISE_SCALE else None
        wheels = self.wheels.measure(timing, 0.0, None)
        wheels = None if wheels is None or self.is_jump(wheels, timing) else wheels
        if imu is None and wheels is None:
            return None
        step = self.motion_model.expected_step(window, timing)
        if wheels is not None:
            step[AXES] = self.wheels.calibrated(window, wheels.step)
        if imu is not None and imu.full and "velocity" in window:
            step = se3_matrix.local_coordinates(window.T_odom_base, self.inertial.predict(window, imu)[0])
        elif imu is not None:
            step[3:] = imu.rotation
        return window.T_odom_base @ se3_matrix.exp(step), step / timing.seconds

    def _deskewed(self, forecast: Forecast) -> Forecast:
        if forecast.sweep is None:
            return forecast
        sweep = self.deskew(forecast.sweep, forecast.timing.end, forecast.window)
        if sweep is forecast.sweep:
            return forecast
        sigma = forecast.velocity_sigma.copy()
        sigma[3:] = 0.005 * self.inertial.noise_scale
        if "velocity" in forecast.window:
            sigma[:3] = math.sqrt(forecast.window.covariance("velocity").diagonal().max())
            if sigma[0] < _DESKEWED_VELOCITY_SIGMA:
                sweep = replace(sweep, times=None)
        return replace(forecast, sweep=sweep, velocity=np.zeros(6), velocity_sigma=sigma)

    def _learn(self, forecast: Forecast, scan: RegistrationResult | None) -> None:
        """Adapts each noise model to what the solved window says of it."""
        window = forecast.window
        timing = forecast.timing
        if not timing.irregular:
            self.motion_model.learn(window.value("twist") - self.window.value("twist"), timing)
        if forecast.imu_factor is not None:
            chi2 = window.graph.factor_chi2(forecast.imu_factor) if scan is not None else 4.0
            self.inertial.learn(chi2, timing.seconds)
        if forecast.wheels is not None and scan is not None:
            degenerate, self.wheels.doubted = _loose_axes(scan)
            self.wheels.learn(window, forecast.wheels, ~(degenerate | self.wheels.doubted))


def _loose_axes(scan: RegistrationResult) -> tuple[Any, Any]:
    """Of the wheels' three axes: those that the scan leaves open, and those that one moving object could have fixed."""
    doubted = np.zeros_like(scan.null_space_projector)
    if scan.constrained is not None:
        few = lone_object_sigma(scan) > _MAX_TEACHING_SIGMA
        doubted = scan.constrained.twists[few].T @ scan.constrained.coordinates[few]
    axes = slice(None) if len(doubted) == 3 else AXES
    return abs(scan.null_space_projector.diagonal()[axes]) > 0.1, abs(doubted.diagonal()[axes]) > 0.1
