"""The reports in headless Chromium. The runs are made from the truth, so that what must be drawn is known."""

import base64
import io
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

from lsq_ros.config import load_config
from lsq_ros.evaluation import random_graphs
from lsq_ros.evaluation.metrics import evaluate
from lsq_ros.evaluation.report import page as colours
from lsq_ros.evaluation.report import write_report
from lsq_ros.evaluation.run import Run, ScanRecord
from lsq_ros.evaluation.simulator import demo_drive
from lsq_ros.geometry import se2
from lsq_ros.io.graphs import write_g2o
from lsq_ros.io.trajectories import Trajectory


def made_run(sensor):
    drive = demo_drive(sensor)
    truth = drive.truth
    every = slice(None, None, 40)
    odometry = Trajectory(truth.stamps, se2.to_matrix(np.linspace(0, [0, 0, 0.1], len(truth))) @ truth.poses)
    keyframes = Trajectory(truth.stamps[every], truth.poses[every])
    frames = [ScanRecord(stamp, "tracking", 0.01, 0, 1e-4 * np.eye(6)) for stamp in truth.stamps.tolist()]
    frames[99] = replace(frames[99], status="lost", seconds=0.25, degenerate_directions=2)
    summary = {"frames": len(frames), "dropped": 0, "keyframes": len(keyframes), "loops": 1, "seconds": 3.0}
    summary |= {"frontend_ms": 10.0, "errors": evaluate(truth, truth), "odometry_errors": evaluate(odometry, truth)}
    size = 3 if sensor == "laser2d" else 6
    return Run(
        name=drive.name,
        sensor=sensor,
        config=load_config(overrides=["solver.kernel=huber"]),
        summary=summary,
        trajectory=truth,
        odometry=odometry,
        frames=frames,
        keyframes=keyframes,
        covariances=np.tile(1e-3 * np.eye(size), (len(keyframes), 1, 1)),
        loops=np.array([[0, len(keyframes) - 1]]),
        map_points=np.concatenate([drive.true_points(index, 3000) for index in range(drive.count)[every]]),
        truth=truth,
        T_base_sensor=drive.T_base_sensor,
    )


def canvas(page):
    address = page.evaluate("() => { view.draw(); return view.canvas.toDataURL(); }")
    return np.asarray(Image.open(io.BytesIO(base64.b64decode(address.partition(",")[2]))).convert("RGB"), int)


def where(image, colour):
    return np.argwhere(np.abs(image - list(bytes.fromhex(colour[1:]))).max(axis=-1) < 40)


def curves(page):
    return dict(
        page.evaluate("[...document.querySelectorAll('.chart')].flatMap(box => box.data.map(c => [c.name, c.y]))")
    )


@pytest.mark.parametrize("sensor", ["lidar3d", "laser2d", "depth"])
def test_a_run_is_drawn_and_zooms(open_page, tmp_path, sensor):
    run = made_run(sensor)
    write_report(run, tmp_path / "report.html")
    page = open_page(tmp_path / "report.html")
    assert page.inner_text("tr.changed").split() == ["solver.kernel", '"huber"']
    shown = curves(page)
    assert np.sqrt(np.mean(np.square(shown["odometry"]))) == pytest.approx(
        run.summary["odometry_errors"]["ate"]["rmse"]
    )
    assert (shown["a scan"][99], shown["degenerate directions"][99], shown["least certain"][99]) == (250, 2, 0.01)

    image = canvas(page)
    for colour in (colours.BEFORE, colours.LOOP, colours.ALARM):
        assert len(where(image, colour)) > 10
    drawn = np.ptp(where(image, colours.AFTER), axis=0)
    true = np.ptp(run.truth.poses[:, [1, 0], 3], axis=0)
    scale = page.evaluate("view.scale")
    assert drawn == pytest.approx(true * scale, abs=5)
    for layer in ("Map", "Covariance", "Truth"):
        page.click(f"#layers >> text={layer}")
        before = image
        image = canvas(page)
        assert (before != image).any(axis=-1).sum() > 100, layer

    page.hover("#map")
    page.mouse.wheel(0, -300)
    page.wait_for_function(f"() => view.scale > {1.5 * scale}")


def test_names_stay_text_and_a_run_of_one_scan_has_a_report(open_page, tmp_path):
    name = '</script><b id="made">{{ 7 }} & "é"'
    run = made_run("laser2d")
    first = Trajectory(run.trajectory.stamps[:1], run.trajectory.poses[:1])
    run = replace(
        run,
        name=name,
        config=run.config.with_values({"input.topic": name}),
        summary=run.summary | {"errors": None, "drop_reasons": {name: 1}},
        rejections=[name],
        frames=run.frames[:1],
        trajectory=first,
        odometry=first,
        keyframes=first,
        covariances=np.full((1, 3, 3), np.nan),
        loops=np.empty((0, 2), int),
        map_points=np.empty((0, 3)),
        truth=None,
    )
    write_report(run, tmp_path / "report.html")
    page = open_page(tmp_path / "report.html")
    assert page.inner_text("h1") == name and page.locator("#made").count() == 0
    assert page.inner_text("body").count("</script><b id=") == 4 and curves(page)["correction"] == [0]


def test_a_graphs_report_shows_convergence_and_sparsity(lsq, open_page, rng, tmp_path):
    write_g2o(
        random_graphs.route(random_graphs.city_walk(rng, 120, 3, 3), 25).measure(rng, 0.05, 0.02), tmp_path / "a.g2o"
    )
    result = lsq(
        "optimize", tmp_path / "a.g2o", "-o", tmp_path / "b.g2o", "--report", tmp_path / "b.html", "--json"
    ).json
    page = open_page(tmp_path / "b.html")
    assert curves(page)["chi2"][-1] == pytest.approx(result["chi2"], rel=1e-5)
    assert len(where(canvas(page), colours.AFTER)) > 500
    addresses = page.locator("img").evaluate_all("all => all.map(each => each.src)")
    H, L = (np.asarray(Image.open(io.BytesIO(base64.b64decode(each.partition(",")[2])))) for each in addresses)
    assert H.shape == (119, 119) and (H == H.T).all() and np.diag(H, 1).all()
    assert np.diag(L).all() and not np.triu(L, 1).any() and np.tril(H).sum() < L.sum() < L.size / 4
