"""A map frame on the Earth: east, north and up at a datum on the WGS 84 ellipsoid, as REP 105 recommends."""

from dataclasses import dataclass

import numpy as np

from lsq_ros.support.arrays import Floats


@dataclass(frozen=True)
class Datum:
    """The origin of the map frame: degrees, and metres above the ellipsoid. The altitude is NaN if it is not known."""

    latitude: float
    longitude: float
    altitude: float

    def to_map(self, geodetic: Floats) -> Floats:
        """(..., 3) latitude, longitude and altitude as metres east, north and up. A NaN altitude is the datum's."""
        import pymap3d

        latitude, longitude, altitude = np.moveaxis(np.asarray(geodetic, np.float64), -1, 0)
        altitude = np.where(np.isnan(altitude + self.altitude), self._origin[2], altitude)
        return np.stack(pymap3d.geodetic2enu(latitude, longitude, altitude, *self._origin), -1)

    def to_geodetic(self, points: Floats) -> Floats:
        """(..., 3) points of the map as latitude, longitude and altitude. An unknown altitude of the datum is 0."""
        import pymap3d

        east, north, up = np.moveaxis(np.asarray(points, np.float64), -1, 0)
        return np.stack(pymap3d.enu2geodetic(east, north, up, *self._origin), -1)

    @property
    def T_earth_map(self) -> Floats:
        """The 4×4 pose of the map in the Earth-centred, Earth-fixed frame."""
        import pymap3d

        T = np.eye(4)
        T[:3, :3] = pymap3d.enu2uvw(*np.eye(3), self.latitude, self.longitude)
        T[:3, 3] = pymap3d.geodetic2ecef(*self._origin)
        return T

    @property
    def _origin(self) -> tuple[float, float, float]:
        return self.latitude, self.longitude, float(np.nan_to_num(self.altitude))
