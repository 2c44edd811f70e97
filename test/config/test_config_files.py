import codecs
import logging

import hypothesis
import pytest
import yaml
from hypothesis import strategies as st

from lsq_ros.config import Config, load_config, settings
from lsq_ros.config.files import read_file, to_yaml
from lsq_ros.support.errors import InputError

CLEAN = "threads: 2\nsolver:\n  kernel: huber\n  kernel_width: 0.5\nloop:\n  enabled: false\n"
VALUES = {"threads": 2, "solver.kernel": "huber", "solver.kernel_width": 0.5, "loop.enabled": False}


def block(node, text):
    return f"{node}:\n  ros__parameters:\n" + "".join(f"    {line}\n" for line in text.splitlines())


@pytest.fixture
def read(tmp_path):
    def read_content(content):
        path = tmp_path / "my robot.yaml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_file(path)

    return read_content


SAME = {
    "clean": CLEAN,
    "dotted": "threads: 2\nsolver.kernel: huber\nsolver.kernel_width: 5e-1\nloop.enabled: off",
    "json": '{\n\t"threads": 2.0, "solver": {"kernel": "huber", "kernel_width": 0.5}, "loop": {"enabled": false}}',
    "wildcard": block("/**", CLEAN),
    "named": block("lsq_backend", CLEAN),
    "renamed": block("/robot1/slam", CLEAN),
    "namespace as a level": "robot1:\n" + "".join(f"  {line}\n" for line in block("lsq_backend", CLEAN).splitlines()),
    "among other nodes": block("amcl", "threads: 9\nalphas: [1, 2]") + block("lsq_backend", CLEAN),
    "two documents": "threads: 2\n---\n" + CLEAN.partition("\n")[2] + "...\n",
    "a section twice": CLEAN.replace("  kernel_width", "solver:\n  kernel_width"),
    "an empty section": CLEAN + "map:\n  # resolution: 0.1\n",
    "merge key": CLEAN.replace("  kernel: huber", "  <<: {kernel: huber, kernel_width: 9}"),
    "bom": codecs.BOM_UTF8 + CLEAN.encode(),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "code page": ("# größer, 5°\n" + CLEAN).encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace("  ", "\t").replace(": ", ":\t"),
    "no-break spaces": CLEAN.replace(" ", "\xa0"),
    "capitals": CLEAN.upper(),
    "hyphens": CLEAN.replace("_", "-"),
    "decimal comma": CLEAN.replace("0.5", "0,5"),
    "quotes": CLEAN.replace("0.5", "'0.5'").replace("huber", "“huber”"),
}


@pytest.mark.parametrize("form", SAME)
def test_files_as_people_save_them(read, form):
    assert read(SAME[form]) == VALUES


def test_dumps_of_both_nodes_give_each_section_from_the_node_that_uses_it(read):
    ros_own = {
        "use_sim_time": False,
        "start_type_description_service": True,
        "qos_overrides": {"/parameter_events": {"publisher": {"depth": 1000}}},
    }
    changed = {"frontend": {"frontend.max_range": 30.0}, "backend": {"solver.step_tolerance": 1e-7}}
    dumps = [
        yaml.dump({f"/robot/lsq_{node}": {"ros__parameters": Config().with_values(values).model_dump() | ros_own}})
        for node, values in changed.items()
    ]
    assert read("".join(dumps)) == Config().with_values(changed["frontend"] | changed["backend"]).flat()


def test_a_nodes_block_beats_the_wildcard_whatever_their_order(read):
    assert read(block("lsq_backend", "threads: 3") + block("/**", "threads: 1")) == {"threads": 3}


def test_foreign_parameters_under_the_wildcard_are_named_and_passed_over(read, caplog):
    with caplog.at_level(logging.WARNING):
        assert read(block("/**", CLEAN + "footprint: [1, 2]")) == VALUES
    assert "footprint" in caplog.text


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("solver:\n  kernal: huber", "line 2.*Did you mean solver.kernel\\?"),
        (block("/**", "solvr:\n  kernel: huber"), "line 4.*Did you mean solver.kernel\\?"),
        ("solver:\n  kernel: hubr", "line 2.*Did you mean huber"),
        ("solver:\n  kernel_width: -1", "line 2.*above 0"),
        ("solver:\n  kernel_width: .nan", "must be a number"),
        ("solver:\n  kernel_width: 1,250", "must be a number.*1,250"),
        ("solver:\n  kernel_width:", "has no value"),
        ("input:\n  topic: [a, b]", "must be text"),
        ("threads: 1.5", "whole number"),
        ("threads: 1\nthreads: 2", "1 on line 1, 2 on line 2"),
        (block("/a/lsq_backend", "threads: 1") + block("/b/lsq_backend", "threads: 2"), "Keep one"),
        (block("amcl", "alpha1: 0.2"), "other nodes only"),
        ("threads=2", "key: value"),
        ("solver:\n  kernel: huber\n kernel_width: 1", "line 3"),
        ("a: &a\n  b: *a", "not a YAML configuration"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not a YAML configuration"),
        (b"#" * (2 << 20), "over 1 MB"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_a_bad_file_names_the_cause(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_an_empty_file_changes_nothing(read):
    assert read("# later\n") == {}


def values_of(setting):
    if setting.choices:
        return st.sampled_from(setting.choices)
    if setting.kind is float:
        return st.floats(setting.minimum, setting.maximum, exclude_min=True, exclude_max=True, allow_subnormal=False)
    if setting.kind is int:
        return st.integers(int(setting.minimum) + 1, int(setting.maximum) - 1)
    return (
        st.booleans() if setting.kind is bool else st.sampled_from(["no", "007", "a: #b", "~", "é\\x", 'a"b', "null"])
    )


@hypothesis.settings(max_examples=8)
@hypothesis.given(values=st.fixed_dictionaries({key: values_of(setting) for key, setting in settings().items()}))
def test_what_is_written_reads_back_with_its_types(tmp_path_factory, values):
    path = tmp_path_factory.getbasetemp() / "round trip.yaml"
    path.write_text(to_yaml(values, described=True), encoding="utf-8")
    assert read_file(path) == values
    as_ros_sees_it = yaml.load(path.read_text(encoding="utf-8"), yaml.SafeLoader)["/**"]["ros__parameters"]
    for key, value in values.items():
        section, _, name = key.rpartition(".")
        seen = (as_ros_sees_it[section] if section else as_ros_sees_it)[name]
        assert (type(seen), seen) == (type(value), value)


def test_a_missing_file_is_bad_input(tmp_path):
    with pytest.raises(InputError, match="No such file"):
        load_config(tmp_path / "absent.yaml")
