"""`lsq edit`, in a real browser, on a map with one false closure and a loop that was never closed."""

import json
import signal
import subprocess
import sys
import threading
from contextlib import closing
from http.client import HTTPConnection
from types import SimpleNamespace

import numpy as np
import pytest
from backend_drives import at, settings
from stored_maps import OFFICE, errors, stored

from lsq_ros.cli.editor.actions import Actions
from lsq_ros.cli.editor.server import EditorServer
from lsq_ros.slam.backend import Backend
from lsq_ros.slam.backend.editing.editor import MapEditor
from lsq_ros.slam.records import Constraint, pose_key


@pytest.fixture(scope="module")
def faulty(tmp_path_factory):
    path = tmp_path_factory.mktemp("maps") / "<b>map.lsq"
    truth = stored(path, OFFICE, 0, None, drift=0.03)
    with Backend(settings(), path, sync=False) as backend:
        backend.add_constraint(Constraint(9, 0, "loop", 0, pose_key(1, 20), pose_key(1, 60), at(6.0), 1e4 * np.eye(3)))
        backend.finish()
    return path, truth


@pytest.fixture
def served(faulty, tmp_path):
    before = faulty[0].read_bytes()
    with (
        closing(MapEditor(faulty[0], settings())) as editor,
        EditorServer(Actions(editor, tmp_path / "repaired.lsq").by_name) as server,
    ):
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        yield SimpleNamespace(editor=editor, server=server)
        server.shutdown()
    assert faulty[0].read_bytes() == before


@pytest.fixture
def visit(browser):
    """Opens a link in a new tab. A script error fails the test."""
    context = browser.new_context(viewport={"width": 1300, "height": 850})
    context.set_default_timeout(120_000)
    faults = []

    def open_link(link):
        page = context.new_page()
        page.on("pageerror", faults.append)
        page.goto(link)
        settle(page)
        return page

    yield open_link
    context.close()
    assert not faults


def settle(page):
    page.wait_for_selector("body:not(.busy)")


def press(page, button):
    page.click(button)
    settle(page)


def click_between(page, *rows):
    """Clicks the map at a keyframe, or half way between two."""
    x, y = np.mean([page.evaluate("row => mapView.toScreen(mapView.position(row))", row) for row in rows], axis=0)
    page.click("#map", position={"x": x, "y": y})
    settle(page)


def post(server, action, request, **headers):
    with closing(HTTPConnection("127.0.0.1", server.server_port)) as connection:
        connection.request("POST", f"/{action}", json.dumps(request), headers)
        response = connection.getresponse()
        return response.status, json.load(response)


@pytest.mark.slow
def test_a_map_is_repaired_by_hand(served, visit, faulty, tmp_path):
    truth = faulty[1]
    true = np.array(list(truth.values()))
    page = visit(served.server.link)
    assert page.inner_text("h1") == "<b>map.lsq"
    bent = page.evaluate("map.poses")

    click_between(page, 20, 60)
    assert page.inner_text("#selection") == "Closure 1/20 → 1/60" and page.is_visible("#scans")
    assert min(page.evaluate("scanView.scans.map(scan => scan.own.length)")) > 100
    press(page, "#toggle")
    press(page, "#optimize")
    assert np.abs(np.subtract(page.evaluate("map.poses"), bent)).max() > 3
    press(page, "#undo")
    assert page.evaluate("map.poses") == bent
    press(page, "#optimize")

    last = len(true) - 1
    earlier = int(np.linalg.norm((true[:40] - true[last])[:, :3, 3], axis=1).argmin())
    click_between(page, last)
    click_between(page, earlier)
    ends = page.evaluate("selection.rows")
    T_map_source = served.editor.mapper.estimator.pose(pose_key(1, ends[0]))
    wanted = T_map_source[:2, :2] @ np.linalg.solve(*true[ends])[:2, 3] + [0.3, -0.2]
    box = page.locator("#scans").bounding_box()
    start, end = (page.evaluate("p => scanView.toScreen(p)", p) for p in (page.evaluate("scanView.pose"), list(wanted)))
    page.mouse.move(box["x"] + start[0], box["y"] + start[1])
    page.mouse.down()
    page.mouse.move(box["x"] + end[0], box["y"] + end[1], steps=3)
    page.mouse.up()
    assert np.allclose(page.evaluate("scanView.pose")[:2], wanted, atol=0.15)
    press(page, "#register")
    assert page.inner_text("#fit").endswith("%.")
    press(page, "#add")
    press(page, "#save")
    assert errors(tmp_path / "repaired.lsq", truth).max() < errors(faulty[0], truth).max() / 20
    with Backend(settings(), tmp_path / "repaired.lsq") as backend:
        gap = np.linalg.solve(*backend.map_poses()[2][ends]) - np.linalg.solve(*true[ends])
        assert np.abs(gap).max() < 0.03

    press(page, "#undo")
    press(page, "#undo")
    page.fill("#output", "undone")
    press(page, "#save")
    with Backend(settings(), tmp_path / "undone.lsq") as backend:
        assert [backend.is_enabled(c.sender, c.sequence) for c in backend.constraints() if c.kind == "loop"] == [False]


def test_a_link_opens_one_page_which_survives_a_reload(served, visit):
    link = served.server.link
    page = visit(link)
    second = visit(link)
    assert "may not edit" in second.inner_text("#status") and second.is_disabled("#save")
    page.reload()
    settle(page)
    press(page, "#optimize")
    assert served.editor.last_edit == "optimise"


def test_only_the_page_can_change_anything(served, tmp_path):
    server = served.server
    ticket = server.link.partition("#")[2]
    own = {"X-Token": post(server, "open", {}, **{"X-Token": ticket})[1]["session"]}
    for headers in ({}, {"X-Token": ticket}, own | {"Origin": "http://example.org"}, own | {"Host": "example.org"}):
        for action in ("map", "optimize", "save"):
            assert post(server, action, {"name": "x"}, **headers)[0] == 403
    (tmp_path / "mine.lsq").write_text("mine")
    for action, request in (
        *(("save", {"name": name}) for name in ("../x", "mine", "", 3)),
        *(("pair", {"rows": rows}) for rows in ([0, 10**6], [0], "01", [0.5, 1])),
        ("register", {"rows": [0, 1], "pose": [0, float("nan"), 0]}),
        ("add", {"rows": [0, 1]}),
        ("enable", {"id": "1:0"}),
        ("undo", {}),
        ("optimize", []),
    ):
        assert post(server, action, request, **own)[0] == 400
    assert server.server_address[0] == "127.0.0.1" and not served.editor.last_edit
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


@pytest.mark.slow
def test_the_command_prints_its_link_and_ends_at_ctrl_c(faulty, visit):
    command = [sys.executable, "-m", "lsq_ros.cli", "edit", faulty[0], "--no-browser", "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            page = visit(json.loads(process.stdout.readline())["url"])
            assert "1 closures" in page.inner_text("#counts")
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 0
        finally:
            process.kill()


def test_bad_input_is_refused(faulty, lsq, tmp_path):
    assert "does not exist" in lsq("edit", tmp_path / "missing.lsq").err
    assert "never changed" in lsq("edit", faulty[0], "-o", faulty[0]).err
