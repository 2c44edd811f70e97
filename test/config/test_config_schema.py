import pytest

from lsq_ros.config import Config, load_config, settings
from lsq_ros.config.presets import PRESETS
from lsq_ros.config.reference import generated_files
from lsq_ros.support.errors import InputError


def test_generated_files_are_in_step_with_the_schema(root):
    stale = [name for name, text in generated_files().items() if (root / name).read_text(encoding="utf-8") != text]
    assert not stale, "run python -m lsq_ros.config.reference"


def test_every_setting_is_described_bounded_and_has_a_valid_default():
    for key, setting in settings().items():
        assert setting.description.endswith("."), key
        assert setting.read(setting.default) == setting.default and type(setting.default) is setting.kind, key
        if setting.kind in (int, float) and not setting.choices:
            assert setting.minimum is not None and setting.maximum is not None, key


@pytest.mark.parametrize("name", PRESETS)
def test_a_presets_file_equals_the_preset(root, name):
    assert load_config(root / "config" / f"{name}.yaml") == load_config(preset=name)


def test_later_layers_win(tmp_path):
    path = tmp_path / "robot.yaml"
    path.write_text("threads: 3")
    assert load_config(preset="embedded").threads == 1
    assert load_config(path, preset="embedded").threads == 3
    assert load_config(path, ["threads=5", "threads:=4"], "embedded").threads == 4


def test_a_sensors_preset_replaces_the_detected_one():
    assert load_config(preset="depth", sensor="laser2d") == load_config(sensor="depth")
    assert load_config(preset="embedded, Laser2D") == load_config(preset="embedded", sensor="laser2d")
    with pytest.raises(InputError, match="different sensors"):
        load_config(preset="depth,laser2d")


def test_settings_choose_presets_as_they_do_in_a_node():
    chosen = load_config(overrides=["ros.sensor=laser2d", "ros.preset=embedded"])
    assert chosen == load_config(preset="embedded", sensor="laser2d")


@pytest.mark.parametrize(
    ("wrong", "right"),
    [
        ("solver.kernal", "solver.kernel"),
        ("fronted.max_range", "frontend.max_range"),
        ("thread", "threads"),
        ("linear_solver", "solver.linear_solver"),
        ("loop.linear_solver", "solver.linear_solver"),
        ("kernel", "frontend.kernel or solver.kernel"),
        ("frontend.voxel", "frontend.voxel_size"),
        ("solver.iterations", "solver.max_iterations"),
    ],
)
def test_a_misspelt_key_gets_the_nearest_right_one(wrong, right):
    with pytest.raises(InputError, match=f"Did you mean {right}\\?"):
        Config().with_values({wrong: 1})


def test_values_take_the_settings_type():
    config = Config().with_values({"solver.kernel_width": 2, "threads": 2.0, "ros.robot": 7, "loop.enabled": "No"})
    values = config.solver.kernel_width, config.threads, config.ros.robot, config.loop.enabled
    assert [repr(value) for value in values] == ["2.0", "2", "'7'", "False"]


@pytest.mark.parametrize("value", [True, None, "", "fast", [1.0], float("inf"), 0, 10**400])
def test_a_bad_value_is_refused_with_the_range(value):
    with pytest.raises(InputError, match="solver.kernel_width must be a number above 0"):
        Config().with_values({"solver.kernel_width": value})
