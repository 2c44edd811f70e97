"""GNSS in the back-end: heading from motion, jumps and outages, the datum and the store."""

from copy import copy
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from backend_drives import SECOND, Drive, at, settings, twisted

from lsq_ros.evaluation.simulator import Route
from lsq_ros.evaluation.simulator.gnss import Gnss
from lsq_ros.geometry import se2
from lsq_ros.slam.backend import Backend
from lsq_ros.support.errors import InputError

SPEED = 5.0  # Metres a second, and so metres between keyframes.
ROAD = Route(((0, 0), (-300, 400), (-300, 900), (100, 1200), (600, 1200)), speed=SPEED, turn=20.0, ramp=0.0)


def T_world_base(stamps):
    return se2.to_matrix(ROAD.at_time(np.asarray(stamps) * 1e-9))


@cache
def drive(metres, planar, trajectory=1):
    """The odometry is 1% long and veers by 0.6° in 100 m; in space it also climbs. Its sigmas allow for half that."""
    drift = at(0.05, 0.0, 5e-4) if planar else twisted(0.05, 0.0, 0.0, 0.0, -2e-4, 5e-4)
    result = Drive(T_world_base(np.arange(metres / SPEED + 1) * SECOND), planar, trajectory, drift=drift)
    sigmas = [0.15, 0.05, 2e-3] if planar else [0.15, 0.05, 0.05, 1e-3, 1e-3, 2e-3]
    result.odometry = [replace(each, information=np.diag(np.power(sigmas, -2.0))) for each in result.odometry]
    return result


def fixes_of(gnss, metres, seed=0):
    return list(gnss.fixes(T_world_base, 0, metres / SPEED, np.random.default_rng(seed)))


def feed(backend, records, fixes, start=0, stop=None):
    for index in range(start, stop or len(records.keys)):
        for fix in fixes:
            if index - 1 < fix.stamp / SECOND <= index:
                backend.add_gnss_fix(fix)
        records.feed(backend, index, index + 1)
    return backend


def errors(backend, records, gnss):
    """Metres from the truth on the Earth, with no alignment."""
    positions = np.array([backend.pose(key)[:3, 3] for key in records.keys])
    offsets = gnss.datum.to_map(backend.datum.to_geodetic(positions)) - records.truth[:, :3, 3]
    return np.linalg.norm(offsets[:, : 2 if records.planar else 3], axis=1)


def rms(values):
    return float(np.sqrt(np.mean(values**2)))


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
@pytest.mark.parametrize("planar", [True, False])
def test_two_kilometres_with_jumps_and_an_outage(planar, seed):
    gnss = Gnss(outliers=0.05, outage=(180.0, 220.0))
    records = drive(2000, planar)
    with feed(Backend(settings()), records, fixes_of(gnss, 2000, seed)) as backend:
        backend.finish()
        assert rms(errors(backend, records, gnss)) < 0.5
        assert 60 < backend.statistics().gnss_jumps < 120
        assert np.linalg.norm(backend.pose(records.keys[0])[:3, 3]) < 2.0  # The origin stays at the start.
        assert backend.covariance([records.keys[200]]).status == "ok"


@pytest.mark.parametrize("planar", [True, False])
def test_overconfident_odometry_gives_way_to_the_fixes_and_a_restart_remembers(planar, tmp_path):
    gnss = Gnss(outliers=0.05)
    records = copy(drive(700, planar))
    records.odometry = [replace(each, information=each.information * 50**2) for each in records.odometry]
    with feed(Backend(settings(), tmp_path / "map.lsq", sync=False), records, fixes_of(gnss, 700)) as backend:
        backend.finish()
        assert rms(errors(backend, records, gnss)) < 0.5
        poses = backend.poses()[2]
    with Backend(settings(), tmp_path / "map.lsq") as reopened:
        assert np.abs(reopened.poses()[2] - poses).max() < 0.02


def test_good_odometry_keeps_its_shape():
    records = Drive(drive(700, True).truth, planar=True, sigma=0.001)
    with feed(Backend(settings()), records, fixes_of(Gnss(outliers=0.05), 700)) as backend:
        backend.finish()
        found, true = (
            np.linalg.norm(np.diff(T[:, :2, 3], axis=0), axis=1) for T in (backend.poses()[2], records.truth)
        )
        assert np.abs(found - true).max() < 2e-4


def shifted(fix, gnss, east):
    latitude, longitude, _ = gnss.datum.to_geodetic(
        gnss.datum.to_map([fix.latitude, fix.longitude, fix.altitude]) + [east, 0, 0]
    )
    return replace(fix, latitude=latitude, longitude=longitude)


FAULTS = {
    "frozen": lambda fixes, _: fixes[:150] + [replace(fixes[150], stamp=f.stamp) for f in fixes[150:300]] + fixes[300:],
    "a jump that lasts": lambda fixes, gnss: fixes[:200] + [shifted(f, gnss, 20) for f in fixes[200:280]] + fixes[280:],
    "a jump at the end": lambda fixes, gnss: fixes[:-60] + [shifted(f, gnss, 20) for f in fixes[-60:]],
    "a false start": lambda fixes, gnss: [shifted(f, gnss, 5000) for f in fixes[:8]] + fixes[8:],
    "a late start": lambda fixes, _: fixes[60:],
    "no altitude": lambda fixes, _: [replace(f, altitude=np.nan) for f in fixes],
    "an altitude that ends": lambda fixes, _: fixes[:300] + [replace(f, altitude=np.nan) for f in fixes[300:]],
    "an altitude that jumps": lambda fixes, _: (
        fixes[:-30] + [replace(f, altitude=f.altitude + 30) for f in fixes[-30:]]
    ),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_receiver_does_no_harm(fault):
    gnss = Gnss()
    records = drive(400, False)
    with feed(Backend(settings()), records, FAULTS[fault](fixes_of(gnss, 400), gnss)) as backend:
        backend.finish()
        if fault == "no altitude":
            gnss = replace(gnss, datum=replace(gnss.datum, altitude=0.0))
            assert np.isnan(backend.datum.altitude)
        assert rms(errors(backend, records, gnss)) < (2.0 if "no altitude" in fault else 0.7)


def test_a_robot_that_stands_still_is_not_placed_and_its_graph_does_not_grow(caplog):
    still = Drive(np.tile(np.eye(4), (3, 1, 1)), planar=True)
    fixes = Gnss().fixes(lambda stamps: np.tile(np.eye(4), (len(stamps), 1, 1)), 0, 2.0, np.random.default_rng(0))
    with feed(Backend(settings()), still, list(fixes)) as backend:
        backend.finish()
        assert backend.datum is None and still.error(backend) < 1e-9
        assert "too little motion" in caplog.text


def test_fixes_on_another_clock_are_named(caplog):
    fixes = [replace(fix, stamp=fix.stamp + 1000 * SECOND) for fix in fixes_of(Gnss(), 50)]
    with drive(50, True).feed(Backend(settings())) as backend:
        for fix in fixes:
            backend.add_gnss_fix(fix)
        backend.finish()
    assert "Are they on one clock?" in caplog.text


def test_the_antennas_mount_and_a_given_datum_are_used():
    gnss = Gnss(noise=0.02, antenna=(1.5, -0.8, 2.0))
    records = Drive(T_world_base(np.arange(20) * SECOND), planar=False)
    config = settings(backend__datum="47.3769, 8.5417, 450")
    with feed(Backend(config), records, fixes_of(gnss, 95)) as backend:
        backend.finish()
        assert backend.datum == gnss.datum
        assert np.abs([backend.pose(key)[:2, 3] for key in records.keys] - records.truth[:, :2, 3]).max() < 0.2
    with pytest.raises(InputError, match="backend.datum must be a latitude"):
        Backend(settings(backend__datum="470 8"))


@pytest.mark.parametrize("stop", [2, 30], ids=["before the heading is known", "after"])
def test_a_restart_keeps_the_datum_and_the_fixes(stop, tmp_path):
    gnss = Gnss(outliers=0.05)
    records = drive(300, False)
    fixes = fixes_of(gnss, 300)
    feed(Backend(settings(), tmp_path / "map.lsq"), records, fixes, 0, stop).close()
    with feed(Backend(settings(), tmp_path / "map.lsq"), records, fixes, stop) as restarted:
        with feed(Backend(settings()), records, fixes) as steady:
            for backend in (restarted, steady):
                backend.finish()
            assert (
                restarted.datum == steady.datum and restarted.statistics().gnss_fixes == steady.statistics().gnss_fixes
            )
            assert np.abs(restarted.poses()[2] - steady.poses()[2]).max() < 0.02
    with Backend(settings(backend__mode="localization"), tmp_path / "map.lsq") as localizer:
        assert localizer.datum == steady.datum and not localizer.add_gnss_fix(fixes[0])


def test_a_second_run_is_placed_by_its_own_fixes():
    gnss = Gnss()
    with feed(Backend(settings()), drive(200, True), fixes_of(gnss, 200)) as backend:
        second = Drive(drive(400, True).truth[40:], planar=True, trajectory=2, robot="b")
        fixes = [replace(fix, stamp=fix.stamp - 40 * SECOND, robot="b") for fix in fixes_of(gnss, 400, 1)]
        feed(backend, second, fixes).finish()
        assert rms(errors(backend, second, gnss)) < 0.5
        assert backend.covariance([drive(200, True).keys[0], second.keys[-1]], "relative").status == "ok"


def test_the_datum_agrees_with_proj():
    pyproj = pytest.importorskip("pyproj")
    datum = Gnss().datum
    point = np.array([1200.0, -3400.0, 56.0])
    to_earth = pyproj.Transformer.from_crs(4979, 4978)
    expected = to_earth.transform(*datum.to_geodetic(point))
    np.testing.assert_allclose(datum.T_earth_map @ [*point, 1], [*expected, 1], atol=1e-4, rtol=0)
    assert np.linalg.det(datum.T_earth_map) == pytest.approx(1.0)
