"""Graph files as people write and save them."""

import gzip
import logging
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from lsq_ros.factors import similarity
from lsq_ros.geometry import se3, sim3
from lsq_ros.io.graphs import read_graph, read_graph_file, reader, tags, write_bal, write_g2o
from lsq_ros.solver import Graph
from lsq_ros.support.errors import InputError

CLEAN = """VERTEX_SE2 0 0 0 0
VERTEX_SE2 1 1.25 0 0.5
VERTEX_SE2 2 2 1.5 1
VERTEX_XY 3 1 2.5
FIX 1
EDGE_SE2 0 1 1.1 0.1 0.4 10.5 1 2 20 3 30
EDGE_SE2 1 2 1.2 0.9 0.6 10 0 0 20 0 30
EDGE_SE2 2 0 -2.4 0.8 -1 10 0 0 20 0 30
EDGE_SE2_XY 1 3 1 2.25 4 1 5
"""
BAL = (
    "2 2 3\n0 0 -10 20\n1 0 5 5\n1 1 0.5 0\n"
    + "0\n0\n0\n0\n0\n0\n100\n0\n0\n"
    + "0 0 0.1 1 0 0 100 0.1 0.01\n-1 2 -10\n0 0 -5\n"
)
SIX = "1 0 0 0 0 0 2 0 0 0 0 3 0 0 0 4 0 0 5 0 6"


@pytest.fixture
def save(tmp_path):
    def write(content, name="a graph.g2o"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


def rewritten(path):
    write_g2o(read_graph(path), path.with_name("out.g2o"))
    return path.with_name("out.g2o").read_text()


def test_a_clean_file_is_written_back_as_it_was(save):
    assert rewritten(save(CLEAN)) == CLEAN


def each_line(change):
    return "".join(change(line) + "\n" for line in CLEAN.splitlines())


VARIANTS = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "tabs": CLEAN.replace(" ", "\t"),
    "aligned": each_line(lambda line: "  " + line.replace(" ", "   ") + " "),
    "comments": "# Größe\n".encode("latin-1") + each_line(lambda line: f"{line} # 1, 2\n// no\n% no\n").encode(),
    "gzip": gzip.compress(CLEAN.encode()),
    "decimal commas": CLEAN.replace(".", ","),
    "csv": each_line(lambda line: line.replace(" ", ",") + ",,"),
    "separator at the end": each_line(lambda line: line + ","),
    "csv with spaces": CLEAN.replace(" ", ", "),
    "semicolons and decimal commas": CLEAN.replace(" ", ";").replace(".", ","),
    "quoted decimal commas": each_line(lambda line: '"' + line.replace(" ", '","').replace(".", ",") + '"'),
    "one cell a line": each_line(lambda line: f'"{line}"'),
    "lower case": CLEAN.lower(),
    "title": "My graph, version 2\n" + CLEAN,
    "exponents": CLEAN.replace("1.25", "+1.25E+000"),
    "ids as floats": CLEAN.replace("EDGE_SE2 1 2 ", "EDGE_SE2 1.0 2.0 "),
    "edges first": CLEAN[CLEAN.index("FIX") :] + CLEAN[: CLEAN.index("FIX")],
    "repeated vertex": CLEAN + "VERTEX_SE2 0 0 0 0\n",
}


@pytest.mark.parametrize("name", VARIANTS)
def test_variants_equal_the_clean_file(name, save):
    assert rewritten(save(VARIANTS[name])) == CLEAN


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "line 1: the file is empty"),
        ("# nothing\n\n", "line 1: the file is empty"),
        ("ply\nformat ascii 1.0\n", "line 1: 'ply' is no g2o"),
        ("FIX 0\n", "line 1"),
        (CLEAN + "EDGE_SE2 0 1 1 0 0 1 0 0 1 0", "line 10: EDGE_SE2 takes 11 numbers, and this one has 10"),
        (CLEAN + "EDGE_SE2", "line 10: EDGE_SE2 takes 11 numbers, and this one has 0"),
        (CLEAN + "VERTEX_SE2 5 0 0 0 0", "line 10: VERTEX_SE2 takes 4"),
        (CLEAN.replace("1.25", "nan"), "line 2: 'nan' is not a number"),
        (CLEAN.replace("1.25", "-inf"), "line 2: '-inf' is not a number"),
        (CLEAN.replace("1.25", "1e200"), "line 2: '1e200' is not a number within"),
        (CLEAN.replace("10.5", "1,000"), "line 6: .* have both points and commas"),
        (CLEAN.replace("10.5", "1,000").replace("1.1 0.1 0.4", "1 0 0"), "line 6: .* points and commas"),
        ("VERTEX_SE2,0,,0,0\n", "line 1: .* is not a number"),
        ("VERTEX_SE2 -1 0 0 0\n", "line 1: '-1' is not an id"),
        ("VERTEX_SE2 1.5 0 0 0\n", "line 1: '1.5' is not an id"),
        ("VERTEX_SE2 8.64691E+18 0 0 0\n", "line 1: .* written out in full"),
        (f"VERTEX_SE2 {2**64} 0 0 0\n", "line 1: .* is not an id"),
        (f"VERTEX_SE2 {'9' * 5000} 0 0 0\n", "line 1: .* is not an id"),
        ("\nVERTEX_SE3:QUAT 0 0 0 0 0 0 0 0\n", "line 2: its quaternion is zero"),
        (CLEAN + "EDGE_SE2_XY 0 2 1 1 1 0 1", "line 10: id 2 is used as a VERTEX_XY here, and as a VERTEX_SE2"),
        ("EDGE_SE3_TRACKXYZ 0 1 4 1 1 1 1 0 0 1 0 1", "line 1: sensor offset 4 is undefined"),
        ("EDGE_LSQ_PIXEL 0 1 2 5 5 1 0 1", "line 1: a projection needs a start"),
        ("EDGE2 0 1 1 0 0 5 0 5 5 0 1", "--format toro or --format isam"),
        (BAL[:-4], "line 16: the file ends 1 numbers early"),
        (BAL + "7\n", "line 17: there are more numbers"),
        (BAL.replace("1 1 0.5", "1 2 0.5"), "line 4: there are only 2 cameras and 2 points"),
        ("4000000000 4000000000 4000000000\n", "more than 10,000,000 vertices and edges"),
        ("EDGE_SE2 " + "1 " * 600_000, "line 1, has more than 1,048,576 characters"),
        (gzip.compress(CLEAN.encode())[:-12], "cut short"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "binary data"),
    ],
    ids=lambda value: repr(value[-30:]),
)
def test_bad_files_are_refused_with_their_name_and_line(content, message, save):
    with pytest.raises(InputError, match=message) as refusal:
        read_graph(save(content))
    assert str(refusal.value).count("a graph.g2o") == 1


def test_too_many_lines_are_refused(save, monkeypatch):
    monkeypatch.setattr(reader, "MAX_GRAPH_ROWS", 5)
    with pytest.raises(InputError, match="more than 5 lines"):
        read_graph(save(CLEAN))


def test_no_vertices_large_ids_reversed_and_repeated_edges(save):
    a = 7
    b = 2**53 + 1
    c = 2**64 - 1
    edges = [f"{b} {a} -1 0 0", f"{b} {c} 0 2 0", f"{b} {c} 0 2 0"]
    path = save("".join(f"EDGE_SE2 {edge} 1 0 0 1 0 1\n" for edge in edges) + f"FIX {b}")
    assert read_graph_file(path).unplaced.tolist() == [a, b, c]
    vertices = f"VERTEX_SE2 {a} -1 0 0\nVERTEX_SE2 {b} 0 0 0\nVERTEX_SE2 {c} 0 2 0\nFIX {b}\n"
    assert rewritten(path) == vertices + path.read_text().rpartition("FIX")[0]


def test_missing_vertices_are_placed_from_those_given(save):
    graph = read_graph(save("VERTEX_SE2 1 5 5 0\nEDGE_SE2 0 1 1 0 0 1 0 0 1 0 1\nEDGE_SE2_XY 0 2 0 3 1 0 1"))
    np.testing.assert_allclose(np.append(graph.value(0), graph.value(2)), [4, 5, 0, 4, 8])


def test_quaternions_are_normalised_and_weighed_as_g2o_does(save):
    text = (
        f"VERTEX_SE3:QUAT 0 0 0 0 0 0 0 3\nVERTEX_SE3:QUAT 1 1 0 0 0 0 -6 -8\nEDGE_SE3:QUAT 0 1 0 0 0 0 0 0 0.5 {SIX}"
    )
    assert read_graph(save(text)).chi2() == pytest.approx(1 * 1**2 + 6 * 0.6**2)


def test_what_is_skipped_is_counted_and_named(save, caplog):
    extra = "ROBOTLASER1 0 1\nROBOTLASER1 2\nEQUIV 1 2\nFIX 99\nEDGE_SE2 1 1 0 0 0 1 0 0 1 0 1\nVERTEX_SE2 0 9 9 9\n"
    assert rewritten(save(CLEAN + extra)) == CLEAN
    for part in ("'ROBOTLASER1' (2), 'EQUIV' (1)", "such as 99", "itself (the first is line 14)", "first is line 15"):
        assert part in caplog.text


def test_semidefinite_information_is_accepted_and_indefinite_projected(save, caplog):
    edges = "".join(
        f"EDGE_SE2 0 1 1 0 0 {upper}\n" for upper in ("1 1 0 1 0 0", "0 0 0 0 0 0", "1 3 0 1 0 2", "1 0 0 1 0 -1")
    )
    information = read_graph(save(edges)).batches[0].information
    expected = [[1, 1, 0, 1, 0, 0], [0] * 6, [2, 2, 0, 2, 0, 2], [1, 0, 0, 1, 0, 0]]
    np.testing.assert_allclose(tags.upper_triangle(information), expected, atol=1e-12)
    assert [record.getMessage()[:64] for record in caplog.records] == [
        "2 information matrices are indefinite (the first in line 3); pro"
    ]


@pytest.mark.parametrize(
    ("text", "format", "told", "upper"),
    [
        ("EDGE2 0 1 1 0 0 10 1 20 30 2 0", None, "toro", [10, 1, 2, 20, 0, 30]),
        ("EDGE 0 1 1 0 0 10 0 20 30 0 0", None, "toro", [10, 0, 0, 20, 0, 30]),
        ("EDGE2 0 1 1 0 0 2 1 0 3 0 4", None, "isam", [4, 2, 0, 10, 0, 16]),
        ("VERTEX2 0 0 0 0\nEDGE2 0 1 1 0 0 5 0 5 5 0 1", None, "toro", [5, 0, 0, 5, 1, 5]),
        ("EDGE2 0 1 1 0 0 5 0 5 5 0 1", "TORO", "toro", [5, 0, 0, 5, 1, 5]),
        ("EDGE2 0 1 1 0 0 5 0 5 5 0 1", "isam", "isam", [25, 0, 25, 25, 0, 26]),
    ],
)
def test_toro_and_isam_are_told_apart(text, format, told, upper, save):
    file = read_graph_file(save(text), format)
    assert file.format == told
    np.testing.assert_allclose(tags.upper_triangle(file.graph.batches[0].information)[0], upper)


def test_edges_in_space_have_roll_pitch_yaw_and_landmarks_get_ids_of_their_own(save, caplog):
    caplog.set_level(logging.INFO)
    graph = read_graph(save(f"EDGE3 0 12 1 2 3 0.1 0.2 0.3 {SIX}\nPOINT3 0 12 4 5 6 2 0 0 2 0 2"))
    np.testing.assert_allclose(graph.value(12), [1, 2, 3, *Rotation.from_euler("xyz", [0.1, 0.2, 0.3]).as_quat()])
    np.testing.assert_allclose(graph.batches[0].information[0], np.diag([1, 4, 9, 16, 25, 36]))
    np.testing.assert_allclose(graph.value(112), [4, 5, 6])
    assert "landmark n becomes 100 + n" in caplog.text
    toro = read_graph(save("VERTEX3 0 0 0 0 0 0 0\nEDGE3 0 1 1 2 3 0.1 0.2 0.3"))
    np.testing.assert_allclose(toro.batches[0].information[0], np.eye(6))


def test_bal_has_its_own_cost_and_survives_both_writers(save):
    numbers = np.array(BAL.split()[15:], float)
    expected = 0.0
    for camera, point, *pixel in np.array(BAL.split()[3:15], float).reshape(3, 4):
        own, seen = numbers[9 * int(camera) :], numbers[18 + 3 * int(point) :][:3]
        x, y, z = Rotation.from_rotvec(own[:3]).apply(seen) + own[3:6]
        flat = -np.array([x, y]) / z
        expected += ((own[6] * (1 + own[7] * (flat @ flat) + own[8] * (flat @ flat) ** 2) * flat - pixel) ** 2).sum()
    graph = read_graph(path := save(BAL))
    assert graph.chi2() == pytest.approx(expected)
    write_bal(graph, path)
    np.testing.assert_allclose(np.array(path.read_text().split(), float), np.array(BAL.split(), float), atol=1e-12)
    write_g2o(graph, path)
    assert read_graph(path).chi2() == pytest.approx(expected)


def test_sensor_offset(data):
    graph = read_graph(data / "graphs/edge_se3_trackxyz_nonidentity_offset.g2o")
    # The point is at (2, 1, 3) in the base, so 0.1 short of the reading along x.
    assert graph.chi2() == pytest.approx(0.1**2 * 72.57142857142857)


def test_what_g2o_cannot_hold_is_named_and_disabled_edges_are_comments(save, caplog):
    graph = read_graph(path := save(CLEAN))
    graph.enable_factors(2, False)
    graph.add_variables(similarity.Sim3, 9, sim3.IDENTITY)
    graph.add_factors(similarity.SimilarityAlignment(), 9, np.ones(6))
    write_g2o(graph, path)
    assert path.read_text() == CLEAN.replace("EDGE_SE2 2 0", "# EDGE_SE2 2 0")
    assert "1 variables, 1 SimilarityAlignment" in caplog.text


def random_graph(keys, rng):
    """One factor for each tag, with a random mount and with none."""
    graph = Graph()
    of_kind = {}

    def draw(size):
        scale = 10.0 ** rng.integers(-3, 3)
        return se3.exp(rng.normal(size=6) * [scale, 1, 1, 1, 1, 1]) if size == 7 else rng.normal(0, scale, size)

    for index, kind in enumerate(tags.VERTICES.values()):
        of_kind[kind] = keys[2 * index : 2 * index + 2]
        graph.add_variables(kind, of_kind[kind], [draw(kind.size), draw(kind.size)], fixed=rng.random(2) < 0.3)
    for edge in tags.EDGES.values():
        for mount in (draw(edge.mount), edge.no_mount):
            factor = edge.factor(tuple(mount.tolist())) if edge.attribute else edge.factor()
            row = np.append(draw(edge.reading), [] if edge.attribute else mount)
            root = rng.normal(size=(edge.dim, edge.dim))
            ends = [of_kind[kind][slot % 2] for slot, kind in enumerate(factor.variables)]
            graph.add_factors(factor, [ends], row, root @ root.T if rng.random() < 0.8 else None)
    return graph


@settings(max_examples=15)
@given(st.lists(st.integers(0, 2**64 - 1), min_size=10, max_size=10, unique=True), st.integers(0, 2**32))
def test_round_trip_keeps_every_key_value_and_cost(tmp_path_factory, keys, seed):
    graph = random_graph(keys, np.random.default_rng(seed))
    path = tmp_path_factory.getbasetemp() / "round.g2o"
    write_g2o(graph, path)
    again = read_graph(path)
    for key in keys:
        assert (again.kind(key), again.status(key)) == (graph.kind(key), graph.status(key))
        assert again.value(key).tolist() == graph.value(key).tolist()
    costs = [np.sort(each.factor_chi2(np.arange(2 * len(tags.EDGES)))) for each in (graph, again)]
    np.testing.assert_allclose(*costs, rtol=1e-7)


@given(st.sampled_from([CLEAN, BAL]), st.integers(0, 10**6), st.text('0123456789.,;-e \n"#x', max_size=4))
def test_a_damaged_file_is_read_or_refused(tmp_path_factory, text, place, damage):
    words = re.split(r"(\s)", text)
    words[place % len(words)] = damage
    (path := tmp_path_factory.getbasetemp() / "damaged.g2o").write_text("".join(words))
    try:
        assert np.isfinite(read_graph(path).chi2())
    except InputError as refusal:
        assert "line" in str(refusal)
