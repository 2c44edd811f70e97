"""`lsq optimize` and `lsq covariance`, on public graphs and on small ones with a known answer."""

import numpy as np
import pytest

from benchmarks.graph_peers import gtsam_marginals
from benchmarks.public_graphs import BEST_KNOWN
from lsq_ros.evaluation.random_graphs import city_walk, route, torus
from lsq_ros.factors.pose_pose import Between2
from lsq_ros.geometry import se2, se3
from lsq_ros.io.graphs import read_graph, write_g2o
from lsq_ros.solver import Covariance, Solver, Status

CHAIN = "EDGE_SE2 0 1 1 0 0 1 0 0 1 0 1\nEDGE_SE2 1 2 1 0 0 1 0 0 1 0 1\nEDGE_SE2 0 2 2.3 0 0 1 0 0 1 0 1\n"


@pytest.fixture
def save(tmp_path):
    def write(content):
        path = tmp_path / "in.g2o"
        path.write_text(content) if isinstance(content, str) else write_g2o(content, path)
        return path

    return write


@pytest.mark.parametrize("name", BEST_KNOWN)
def test_public_graphs_reach_the_best_known_chi2(name, lsq, data, tmp_path):
    result = lsq("optimize", data / "graphs" / name, "-o", tmp_path / "out.g2o", "--json").json
    assert result["chi2"] == pytest.approx(BEST_KNOWN[name], rel=1e-3)
    assert result["status"] == "converged"
    assert read_graph(tmp_path / "out.g2o").chi2() == pytest.approx(result["chi2"], rel=1e-9)


@pytest.mark.parametrize(
    ("name", "format", "at_most", "warning"),
    [
        ("cubicle.g2o", "g2o", 2381, "5,021 information matrices are indefinite"),
        ("victoriaPark.txt", "isam", 6185, ""),
        ("torus2000Points.txt", "isam", 9400, "share ids"),
        ("CSAIL_P_toro.graph", "toro", 39, ""),
        ("w100.graph", "toro", 1.14, "'EQUIV' (40)"),
        ("problem-49-7776-pre.txt", "bal", 2 * 1.35e4, ""),
    ],
)
def test_other_formats_solve(name, format, at_most, warning, lsq, data):
    outcome = lsq("optimize", data / "graphs" / name, "--json")
    assert (outcome.json["format"], outcome.json["status"]) == (format, "converged")
    assert outcome.json["chi2"] < at_most
    assert warning in outcome.err


def test_fix_is_honoured_and_written_back(lsq, save):
    path = save("VERTEX_SE2 1 5 6 0\nFIX 1\n" + CHAIN)
    result = lsq("optimize", path, "-o", path, "--json").json
    assert (result["chi2_initial"], result["chi2"]) == pytest.approx((0.09, 0.03))
    assert "VERTEX_SE2 1 5 6 0\n" in path.read_text() and "FIX 1\n" in path.read_text()
    np.testing.assert_allclose(read_graph(path).values([0, 2]), [[3.9, 6, 0], [6.1, 6, 0]], atol=1e-9)


def test_nothing_is_overwritten_by_mistake(lsq, save, tmp_path):
    (kept := tmp_path / "kept.g2o").write_text("kept")
    outcome = lsq("optimize", save(CHAIN + "EDGE_SE2 1 2 1\n"), "-o", kept)
    assert (outcome.code, outcome.out, kept.read_text()) == (2, "", "kept")
    assert "line 4" in outcome.err
    path = save(text := CHAIN + "ROBOTLASER1 0 0\n")
    for options in (
        ["-o", path],
        ["--report", path],
        ["-o", tmp_path],
        ["--format", "ply"],
        ["-o", tmp_path / "a.bal"],
    ):
        assert lsq("optimize", path, *options).code == 2
    assert path.read_text() == text


def test_pieces_and_loose_landmarks_are_solved_and_named(lsq, save):
    path = save(CHAIN + "EDGE_SE2 10 11 1 0 0 1 0 0 1 0 1\nVERTEX_SE2 20 1 2 3\nEDGE_BEARING_SE2_XY 1 30 0.7 100\n")
    outcome = lsq("optimize", path, "--json")
    assert outcome.json["chi2"] == pytest.approx(0.03)
    assert "about it: 0, 10, 20." in outcome.err and "located: 30." in outcome.err
    result = lsq("covariance", path, "--all", "--json").json
    assert result["unobservable"] == [10, 11, 20, 30]
    assert result["blocks"]["30"] == "unobservable"
    assert result["blocks"]["2"][0][0] == pytest.approx(2 / 3)
    np.testing.assert_allclose(
        lsq("covariance", path, 10, 11, "--relative", "--json").json["relative"], np.eye(3), atol=1e-9
    )
    assert "relative: unobservable" in lsq("covariance", path, 0, 11, "--relative").out


@pytest.mark.parametrize("mode", [[], ["--incremental"], ["--robust"]])
@pytest.mark.parametrize(
    "text",
    ["VERTEX_SE2 0 1 2 3", "VERTEX_SE2 0 0 0 0\nEDGE_PRIOR_SE2_XY 0 4 5 1 0 1", "EDGE_SE2 0 1 1 0 0 0 0 0 0 0 0"],
)
def test_trivial_graphs(text, mode, lsq, save):
    assert lsq("optimize", save(text), "--json", *mode).json["chi2"] == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(("mode", "values"), [([], 1), ([], 0), (["--incremental"], 1)])
def test_robust_lists_the_false_loops(mode, values, lsq, save, tmp_path, rng):
    graph = route(city_walk(rng, 300, 4), 150, 0.1).measure(rng, 0.02, 0.005)
    clean = Solver().solve(graph.copy()).chi2
    graph.set_values(graph.keys(), values * graph.values(graph.keys()))
    false = [[a, a + 100 + a % 7] for a in range(5, 190, 9)]
    graph.add_factors(Between2(), false, rng.normal(0, 1, (len(false), 3)), np.diag([2500, 2500, 40000]))
    path = save(graph)
    result = lsq("optimize", path, "--robust", "-o", tmp_path / "out.g2o", "--json", *mode).json
    listed = [edge["ids"] for edge in result["rejected"]]
    assert listed[-len(false) :] == false and len(listed) <= len(false) + 2
    assert result["chi2"] == pytest.approx(clean, rel=0.1)
    assert path.read_text().splitlines()[result["rejected"][-1]["line"] - 1].startswith("EDGE_SE2 185 288 ")
    assert (tmp_path / "out.g2o").read_text().count("# EDGE_SE2") == len(listed)


@pytest.mark.parametrize("planar", [True, False])
@pytest.mark.parametrize("fixed", [[], [40]])
def test_incremental_ends_near_batch(planar, fixed, lsq, save, rng):
    layout = route(city_walk(rng, 150, 4), 40, 0.1) if planar else torus(12, 10)
    graph = layout.with_landmarks(rng, 20, 100, 2.0).measure(rng, 0.05, 0.01)
    graph.set_status(fixed, Status.FIXED)
    result = lsq("optimize", save(graph), "--incremental", "--json").json
    assert result["chi2"] == pytest.approx(Solver().solve(graph).chi2, rel=5e-3)
    assert result["iterations"] == len(layout.poses) and result["update_ms_p99"] > 0


def test_report_is_written(lsq, save, tmp_path):
    assert lsq("optimize", save(CHAIN), "--report", tmp_path / "report.html").code == 0
    assert "in.g2o" in (tmp_path / "report.html").read_text()


def test_six_sigmas_keep_their_order_and_frame(lsq, save):
    sigmas = np.array([0.1, 0.2, 0.3, 0.04, 0.05, 0.06])
    turned = se3.exp(np.array([1, 2, 3, 0.3, 0.2, np.pi / 4]))
    upper = np.diag((sigmas * [1, 1, 1, 0.5, 0.5, 0.5]) ** -2)[np.triu_indices(6)]
    path = save("EDGE_SE3:QUAT 4 9 " + " ".join(map(str, [*turned, *upper])))
    result = lsq("covariance", path, 9, 4, "--joint", "--json").json
    np.testing.assert_allclose(result["blocks"]["9"], np.diag(sigmas**2), atol=1e-12)
    np.testing.assert_allclose(result["joint"], np.diag(np.append(sigmas**2, np.zeros(6))), atol=1e-12)


def test_a_prior_anchors_instead_of_the_lowest_id(lsq, save):
    result = lsq("covariance", save(CHAIN + "EDGE_PRIOR_SE2 0 3 3 0.785 1 0 0 10000 0 4"), 0, "--json").json
    np.testing.assert_allclose(result["blocks"]["0"], np.diag([1, 1e-4, 0.25]), atol=1e-9)


@pytest.mark.parametrize("options", [[], [7], [1, "--all"], [1, "--relative"], [2**64], ["--all", "--joint"]])
def test_covariance_refuses_unclear_requests(options, lsq, save):
    outcome = lsq("covariance", save(CHAIN), *options)
    assert (outcome.code, outcome.out) == (2, "")


@pytest.mark.parametrize("planar", [True, False])
def test_covariances_agree_with_monte_carlo(planar, rng):
    """At a heading of 45°, with translation noise that is a 100:1 ellipse in the robot's frame."""
    group, dim = (se2, 3) if planar else (se3, 6)
    turn = np.eye(dim)[-1] * np.pi / 4
    poses = group.compose(group.exp(turn), group.exp(np.outer(np.arange(4), np.eye(dim)[0])))
    layout = route(poses, 1, 5.0)
    sigmas = np.array([0.1, 0.001, 0.01][: dim // 3 + 1])
    errors = []
    for _ in range(400):
        graph = layout.measure(rng, sigmas, 2e-4)
        graph.set_status(0, Status.FIXED)
        Solver().solve(graph)
        errors.append(group.log(group.between(graph.value(3), poses[3])))
    whitened = np.linalg.solve(np.linalg.cholesky(Covariance(graph).marginal(3)), np.transpose(errors))
    np.testing.assert_allclose(whitened @ whitened.T / 400, np.eye(dim), atol=0.25)


@pytest.mark.parametrize("planar", [True, False])
def test_covariances_equal_gtsams(planar, lsq, save, tmp_path, rng):
    pytest.importorskip("gtsam")
    layout = route(city_walk(rng, 100, 2), 30, 0.1) if planar else torus(8, 8)
    graph = layout.with_landmarks(rng, 10, 40, 2.0).measure(rng, 0.01, 0.002, 0.01)
    blocks = lsq("covariance", save(graph), "--all", "--json").json["blocks"]
    Solver().solve(graph)
    for key, theirs in gtsam_marginals(graph).items():
        assert np.abs(blocks[str(key)] - theirs).max() < 0.01 * np.abs(theirs).max() + 1e-12
