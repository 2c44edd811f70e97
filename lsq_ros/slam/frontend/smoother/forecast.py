"""What the smoother expects of a scan before it has seen it."""

from dataclasses import dataclass

from lsq_ros.registration.quality import RegistrationResult, lone_object_sigma, with_added_variance
from lsq_ros.slam.frontend.preprocessing.sweep import Sweep
from lsq_ros.slam.frontend.smoother.inertial import InertialStep
from lsq_ros.slam.frontend.smoother.wheels import WheelStep
from lsq_ros.slam.frontend.smoother.window import Timing, Window
from lsq_ros.support.arrays import Floats

# Metres: far below any registration's error.
_NEGLIGIBLE_SIGMA = 1e-4


@dataclass(frozen=True, eq=False)
class Forecast:
    """The window with the state at a sweep's middle added, and solved with all factors but the scan's.

    Attributes:
        sweep: the sweep, deskewed by the IMU if that is used.
        covariance: 6×6, of `T_odom_base` against the local map.
        step: the (6,) twist that leads there from `T_odom_last`.
        velocity: the (6,) twist by which `sweep` is still to be deskewed, with its `velocity_sigma`.
        wheels: the wheels' step if it is a factor, and `imu` likewise.
        has_landmarks: tags or reflectors will measure the pose once the scan is in.
    """

    window: Window
    timing: Timing
    sweep: Sweep | None
    T_odom_base: Floats
    covariance: Floats
    T_odom_last: Floats
    step: Floats
    velocity: Floats
    velocity_sigma: Floats
    wheels: WheelStep | None = None
    imu: InertialStep | None = None
    imu_factor: int | None = None
    has_landmarks: bool = False

    @property
    def has_sensors(self) -> bool:
        """Whether more than the motion model went into it."""
        return self.wheels is not None or self.imu is not None

    @property
    def dead_reckons(self) -> bool:
        """Whether a sensor measured the translation."""
        return self.wheels is not None or (self.imu is not None and self.imu.full)

    @property
    def knows_travel(self) -> bool:
        """Whether there is something better to follow than a direction that only a few points support."""
        return self.dead_reckons or self.has_landmarks

    def weigh(self, scan: RegistrationResult) -> RegistrationResult:
        """A registration as the factor that it is beside this forecast: a few points may be of a passer-by."""
        if not self.knows_travel or scan.constrained is None:
            return scan
        sigma = lone_object_sigma(scan)
        return with_added_variance(scan, sigma**2) if sigma.max(initial=0.0) > _NEGLIGIBLE_SIGMA else scan
