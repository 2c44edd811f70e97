import pytest
import yaml

from lsq_ros.config import Config, load_config, settings


def test_what_is_printed_loads_again(lsq, tmp_path):
    path = tmp_path / "all.yaml"
    path.write_text(lsq("config", "--preset", "laser2d,embedded", "--set", "solver.kernel=dcs").out, encoding="utf-8")
    assert load_config(path) == load_config(overrides=["solver.kernel=dcs"], preset="laser2d,embedded")
    assert lsq("config", path, "--json").json == load_config(path).flat()


def test_a_file_is_changed_in_place_and_kept_if_the_change_is_bad(lsq, tmp_path):
    path = tmp_path / "robot.yaml"
    lsq("config", "--set", "solver.kernel=huber", "-o", path)
    lsq("config", path, "--set", "threads=2", "-o", path)
    refusal = lsq("config", path, "--set", "thraeds=3", "-o", path)
    assert refusal.code == 2 and "Did you mean threads?" in refusal.err
    assert yaml.safe_load(path.read_text()) == {
        "/**": {"ros__parameters": {"threads": 2, "solver": {"kernel": "huber"}}}
    }
    assert lsq("config", "check", path, "--json").json["changes"].items() >= {
        ("threads", 2),
        ("solver.kernel", "huber"),
    }


def test_a_default_chosen_against_a_preset_is_written(lsq, tmp_path):
    path = tmp_path / "robot.yaml"
    lsq("config", "--preset", "embedded", "--set", "threads=0", "-o", path)
    assert (load_config(path).threads, load_config(path).ros.preset) == (0, "embedded")


def test_edit_never_writes_its_page_over_a_configuration(lsq, tmp_path):
    path = tmp_path / "robot.yaml"
    path.write_text("threads: 2")
    assert lsq("config", "edit", path, "-o", path).code == 2
    assert path.read_text() == "threads: 2"


@pytest.fixture
def editor(lsq, open_page, tmp_path):
    def open_editor(*arguments):
        assert lsq("config", "edit", "-o", tmp_path / "editor.html", *arguments).code == 0
        return open_page(tmp_path / "editor.html")

    return open_editor


def saved(page):
    with page.expect_download() as download:
        page.click("#download")
    return download.value.path()


def test_the_editor_swaps_and_tunes_modules_and_saves_them_with_their_types(editor):
    page = editor("--set", "loop.gate=2.5")
    assert page.locator("#links path").count() >= page.locator(".block").count() - 1
    page.select_option("#ros [name='ros.sensor']", "laser2d")
    page.select_option("#ros [name='ros.preset']", "embedded")
    page.select_option("#solver [name='solver.algorithm']", "dogleg")
    page.uncheck("#loop [name='loop.enabled']")
    page.click("#solver > button")
    page.fill("#fields [name='solver.kernel_width']", "2")
    page.fill("#fields [name='solver.step_tolerance']", "1e-7")
    path = saved(page)
    chosen = ["loop.gate=2.5", "loop.enabled=no", "solver.algorithm=dogleg", "solver.kernel_width=2"]
    assert load_config(path) == load_config(None, [*chosen, "solver.step_tolerance=1e-7"], "laser2d,embedded")
    solver = yaml.safe_load(path.read_text())["/**"]["ros__parameters"]["solver"]
    assert type(solver["kernel_width"]) is type(solver["step_tolerance"]) is float


def test_the_editor_offers_every_setting_and_refuses_a_bad_value(editor):
    page = editor()
    page.fill("#search", ".")
    assert page.locator("#fields [name]").evaluate_all("all => all.map(each => each.name)") == list(settings())
    page.fill("#fields [name='solver.max_iterations']", "2.5")
    assert page.is_disabled("#download") and "whole number" in page.inner_text("#fields")
    page.click(".reset[data-key='solver.max_iterations']")
    assert load_config(saved(page)) == Config()


def test_names_stay_text_in_the_editor(editor, tmp_path):
    topic = '</script><b id="made">"{{ 7 }}'
    path = tmp_path / "<i>robot.yaml"
    path.write_text("")
    page = editor(path, "--set", f"input.topic={topic}")
    assert page.inner_text("h1") == path.name and page.locator("#made").count() == 0
    assert load_config(saved(page)).input.topic == topic
