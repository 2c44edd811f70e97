"""Colour and intensity beside geometry: what they fix, and that they change nothing where they know nothing."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from benchmarks.odometry import scans_of, track
from benchmarks.photometric import largest_error, pair_error, tum_pair
from lsq_ros.evaluation.simulator import (
    Colour,
    DepthCamera,
    Lidar,
    Markings,
    Mottled,
    Simulation,
    Wheels,
    marked_tunnel,
    plane,
    simulate,
    textured_wall,
)
from lsq_ros.geometry import se3_matrix
from lsq_ros.geometry.camera import Pinhole
from lsq_ros.slam.frontend.preprocessing.colour import ColourView
from lsq_ros.slam.scans import ColourImage

OWN_CAMERA = Colour(offset=(0.05, 0.01, 0.0, 1.0, 1.0, 2.0), size=(212, 120), field=60.0, delay=0.015)


def wall(colour, seconds=0.5):
    return replace(textured_wall(colour, width=160), skip=2.0, seconds=seconds)


def repainted(ready, change):
    colour = ready.scan.colour
    pixels = np.clip(change(colour.pixels.astype(float)), 0, 255).astype(np.uint8)
    return ready._replace(scan=replace(ready.scan, colour=replace(colour, pixels=pixels)))


def free_directions(run):
    return [len(result.degenerate_directions) for result in run.results[1:]]


@pytest.mark.parametrize("colour", [Colour(), OWN_CAMERA], ids=["aligned", "own camera"])
def test_a_textured_wall_is_tracked_and_not_degenerate(colour):
    drive = wall(colour, 1.0)
    run = track(scans_of(drive))
    assert largest_error(run, drive) < 0.01 and set(run.statuses) == {"tracking"}
    assert max(result.covariance.diagonal()[:3].max() for result in run.results) < 0.005**2


@pytest.mark.slow
def test_the_whole_wall_and_the_whole_tunnel():
    for drive, limit in ((textured_wall(seed=1, width=640), 0.01), (marked_tunnel(Markings(seed=1), seed=1), 0.3)):
        assert largest_error(track(scans_of(drive)), drive) < limit


def test_stripes_fix_only_the_directions_across_them():
    run = track(scans_of(wall(Colour(lambda points: Mottled()(points * [0, 1, 1])), 0.2)))
    assert set(free_directions(run)) == {1}
    assert abs(run.results[-1].degenerate_directions[0, 0]) > 0.99


@pytest.mark.parametrize("spoiled", ["dark", "blank", "vignette", "blurred", "off"])
def test_a_useless_image_gives_the_result_of_depth_alone(spoiled, rng):
    scans = list(scans_of(wall(Colour(), 0.14)))
    squared_radius = np.square(np.mgrid[-0.6:0.6:120j, -0.8:0.8:160j]).sum(axis=0)[..., None]
    change = {
        "dark": lambda pixels: 0.01 * pixels + rng.normal(3, 2, pixels.shape),
        "blank": lambda pixels: rng.normal(150, 8, pixels.shape),
        "vignette": lambda pixels: rng.normal(180, 2, pixels.shape) * (1 - 0.2 * squared_radius),
        "blurred": lambda pixels: gaussian_filter(pixels, (30, 30, 0)) + rng.normal(0, 2, pixels.shape),
        "off": lambda pixels: pixels,
    }[spoiled]
    run = track((repainted(ready, change) for ready in scans), f"frontend.photometric={spoiled != 'off'}")
    alone = track(ready._replace(scan=replace(ready.scan, colour=None)) for ready in scans)
    np.testing.assert_array_equal(run.poses, alone.poses)
    assert set(free_directions(run)) == {3}


def test_tracking_survives_a_black_frame_a_jump_of_exposure_and_a_stain():
    drive = wall(Colour())
    scans = list(scans_of(drive))
    stain = np.ones((120, 160, 1))
    stain[30:70, 40:90] = 0.3
    scans[5] = repainted(scans[5], lambda pixels: 0 * pixels)
    scans[8:] = [repainted(ready, lambda pixels: (0.5 * pixels + 20) * stain) for ready in scans[8:]]
    run = track(scans)
    assert largest_error(run, drive) < 0.01
    assert [index for index, status in enumerate(run.statuses) if status != "tracking"] == [5]


def test_colour_with_a_wrong_mount_does_not_spoil_good_geometry():
    drive = simulate("depth", device=DepthCamera(width=160, height=120, colour=OWN_CAMERA), skip=3.0, seconds=1.0)
    scans = list(scans_of(drive))
    unplaced = [replace(ready.scan, colour=replace(ready.scan.colour, T_depth_colour=None)) for ready in scans]
    alone = largest_error(track(scans, "frontend.photometric=false"), drive)
    assert largest_error(track(scans), drive) < alone + 0.001
    run = track(ready._replace(scan=scan) for ready, scan in zip(scans, unplaced, strict=True))
    assert largest_error(run, drive) < alone + 0.005


def test_a_point_behind_another_gets_no_colour():
    pixels = np.full((40, 40, 3), (200, 10, 30), np.uint8)
    view = ColourView(ColourImage(0, pixels, Pinhole(40, 40, 19.5, 19.5)), np.eye(4), 0.0, 0.025)
    points = np.array([[0.1, 0.1, 1], [0.2, 0.2, 2], [-0.4, 0, 2], [5, 0, 1], [0, 0, -1]])
    colours = view.colours(points, points, np.zeros(6))
    assert np.isnan(colours[[1, 3, 4]]).all() and (colours[[0, 2]] == (200, 10, 30)).all()


def test_keyframes_have_the_colours_of_their_points():
    drive = wall(replace(OWN_CAMERA, drift=0.0), 0.04)
    drive = replace(drive, skip=0.0)
    (keyframe,) = track(scans_of(drive)).keyframes
    painted = 255 * Mottled()(se3_matrix.transform(drive.truth.poses[0], keyframe.points.astype(float)))
    known = np.isfinite(keyframe.appearance[:, 0])
    assert 0.3 < known.mean() < 0.8 and np.abs(keyframe.appearance - painted)[known].mean() < 6


def test_a_marked_tunnel_is_tracked_with_no_other_sensor():
    drive = replace(marked_tunnel(), skip=3.0, seconds=2.5)
    run = track(scans_of(drive))
    assert largest_error(run, drive) < 0.08 and set(run.statuses) == {"tracking"} and run.nees(drive.truth) < 5
    assert all(keyframe.appearance.shape == (len(keyframe.points), 1) for keyframe in run.keyframes)


def test_paint_on_open_ground_corrects_the_wheels():
    device = Lidar(columns=512, texture=Markings(tile=(2.0, 0.3, 9.0), share=0.1))
    drive = Simulation(plane(), device, sway=0.5, wheels=Wheels(scale=0.15), skip=3.0, seconds=2.0)
    run = track(scans_of(drive))
    assert largest_error(run, drive) < 0.2 and run.results[-1].registration.photometric_inliers > 100


def test_thin_lines_that_rings_show_as_dots_do_not_hold_the_robot_back():
    def lanes(points):
        across = np.abs(points[:, 1:2])
        dashes = (np.abs(across - 1.8) < 0.075) & (points[:, :1] % 9 < 3)
        return np.where(dashes | (np.abs(across - 5.4) < 0.1), 0.8, 0.12).repeat(3, axis=1)

    route = replace(plane().route, speed=4.0)
    drive = Simulation(plane(), Lidar(texture=lanes), sway=0.5, wheels=Wheels(), route=route, seconds=1.6)
    assert largest_error(track(scans_of(drive)), drive) < 0.1


@pytest.mark.parametrize("texture", [Markings(share=0.0), Markings(tile=(1e4, 0.3, 0.3), share=0.3)])
def test_bare_walls_and_lines_along_the_way_leave_it_to_the_wheels(texture):
    scans = list(scans_of(replace(marked_tunnel(texture), wheels=Wheels(), seconds=1.5)))
    run = track(scans)
    np.testing.assert_array_equal(run.poses, track(scans, "frontend.photometric=false").poses)
    assert set(free_directions(run)) == {1}


@pytest.mark.parametrize("case", ["case_1", "case_2"])
def test_real_colour_agrees_with_real_depth(data, case):
    scans, truth = tum_pair(data / "pairs/tum_pairs" / case)
    run = track(scans)
    alone = pair_error(track(scans, "frontend.photometric=false").poses[1], truth)
    assert run.results[1].registration.photometric_inliers > 1000
    np.testing.assert_array_less(pair_error(run.poses[1], truth), 1.05 * np.array(alone))
