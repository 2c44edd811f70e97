"""Makes docs/images/map.png: maps a simulated town, and photographs the report's 3D view in headless Chromium."""

import io
import shutil
import tempfile
from pathlib import Path

from PIL import Image
from playwright.sync_api import sync_playwright

from lsq_ros.config import load_config
from lsq_ros.evaluation.simulator import Lidar, simulate, town
from lsq_ros.pipeline.replay import replay

TARGET = Path(__file__).parents[1] / "docs" / "images" / "map.png"
POSE_THE_VIEW = """() => {
  document.querySelectorAll(".over").forEach(buttons => buttons.hidden = true);
  view.layers.forEach(layer => layer.shown = ["Optimised", "Loops"].includes(layer.name));
  view.fit(-0.45, 0.8);
  view.scale *= 1.5;
  view.robot = null;
  view.draw();
}"""


def photograph(report: Path) -> None:
    with sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        page.set_viewport_size({"width": 1250, "height": 910})
        page.goto(report.as_uri())
        page.evaluate(POSE_THE_VIEW)
        picture = Image.open(io.BytesIO(page.locator("#map").screenshot())).convert("RGB")
    TARGET.parent.mkdir(exist_ok=True)
    inside = picture.crop((4, 4, picture.width - 4, picture.height - 4))  # Without the panel's round corners.
    inside.quantize(128, Image.Quantize.FASTOCTREE, dither=Image.Dither.NONE).save(TARGET, optimize=True)


if __name__ == "__main__":
    drive = simulate("lidar3d", town(seed=2, blocks=(2, 1)), device=Lidar(beams=64, elevation=(-25.0, 25.0)))
    with tempfile.TemporaryDirectory() as folder:
        replay(drive, load_config(sensor="lidar3d"), folder)
        photograph(Path(folder, "report.html"))
