"""Exports of a map that GNSS has placed on the Earth: a track as GeoJSON, and a cloud as LAS in UTM."""

import json
from pathlib import Path

import numpy as np

from lsq_ros.geometry.geodesy import Datum
from lsq_ros.io.clouds import write_las
from lsq_ros.io.trajectories import Trajectory
from lsq_ros.support.arrays import Floats
from lsq_ros.support.atomic import write_atomically
from lsq_ros.support.errors import InputError

_WGS84_EPSG = 4326


def write_geojson(trajectory: Trajectory, datum: Datum, path: str | Path) -> None:
    """Writes poses in the map frame as one LineString of longitude, latitude and, if it is known, altitude."""
    if not len(trajectory):
        raise InputError("The trajectory has no poses, so nothing is written.")
    geodetic = datum.to_geodetic(trajectory.poses[:, :3, 3])
    columns = [geodetic[:, 1].round(9), geodetic[:, 0].round(9)]  # To 0.1 mm.
    coordinates = np.column_stack(columns + [geodetic[:, 2].round(3)] * bool(np.isfinite(datum.altitude))).tolist()
    geometry = {"type": "LineString", "coordinates": coordinates}
    if len(coordinates) == 1:
        geometry = {"type": "Point", "coordinates": coordinates[0]}
    feature = {"type": "Feature", "geometry": geometry, "properties": {"stamps": (trajectory.stamps / 1e9).tolist()}}
    with write_atomically(path) as file:
        json.dump({"type": "FeatureCollection", "features": [feature]}, file, allow_nan=False)


def write_georeferenced_las(points: Floats, datum: Datum, path: str | Path) -> None:
    """Writes (n, 3) points of the map in the datum's UTM zone, with heights above the ellipsoid."""
    try:
        from pyproj import Transformer
    except ImportError:
        raise InputError("LAS files need the `las` extra: pip install 'lsq_ros[las]'.") from None
    epsg = _projection_at(datum)
    latitude, longitude, altitude = datum.to_geodetic(points).T
    east, north = Transformer.from_crs(_WGS84_EPSG, epsg, always_xy=True).transform(longitude, latitude)
    write_las(np.column_stack([east, north, altitude]), path, epsg)


def _projection_at(datum: Datum) -> int:
    """The EPSG code of the UTM zone, or of the polar projection beyond UTM's 80° S and 84° N."""
    if not -80 <= datum.latitude <= 84:
        return 5041 if datum.latitude > 0 else 5042
    return (32600 if datum.latitude >= 0 else 32700) + int((datum.longitude + 180) % 360 // 6) + 1
