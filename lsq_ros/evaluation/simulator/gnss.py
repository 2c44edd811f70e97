"""A GNSS receiver, with the faults that real ones have."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from lsq_ros.geometry.geodesy import Datum
from lsq_ros.slam.records import GnssFix
from lsq_ros.support.arrays import Floats, Ints


@dataclass(frozen=True)
class Gnss:
    """Fixes at `rate` hertz, with `noise` metres on each axis. The scene's axes are east, north and up at `datum`.

    A share `outliers` of them is `jump` metres off. There are none between the two seconds of `outage`.
    """

    rate: float = 5.0
    noise: float = 1.0
    outliers: float = 0.0
    jump: float = 20.0
    outage: tuple[float, float] = (0.0, 0.0)
    antenna: tuple[float, float, float] = (-0.6, 0.3, 1.6)
    datum: Datum = Datum(47.3769, 8.5417, 450.0)

    def fixes(
        self, T_world_base: Callable[[Ints], Floats], start: int, seconds: float, rng: np.random.Generator
    ) -> Iterator[GnssFix]:
        """The fixes of a drive that begins at the stamp `start`, from its (n, 4, 4) poses at (n,) stamps."""
        times = np.arange(0.0, seconds, 1 / self.rate)
        times = times[(times < self.outage[0]) | (times >= self.outage[1])]
        stamps = start + np.round(times * 1e9).astype(np.int64)
        positions = (T_world_base(stamps) @ [*self.antenna, 1.0])[:, :3] + rng.normal(0, self.noise, (len(times), 3))
        angles = rng.uniform(0, 2 * np.pi, len(times))
        jumps = self.jump * (rng.random(len(times)) < self.outliers)
        positions[:, :2] += jumps[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
        for stamp, (latitude, longitude, altitude) in zip(
            stamps.tolist(), self.datum.to_geodetic(positions), strict=True
        ):
            yield GnssFix(stamp, latitude, longitude, altitude, self.noise**2 * np.eye(3), np.array(self.antenna))
