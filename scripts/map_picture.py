"""Makes docs/images/map.png: photographs the map of a replay's report in headless Chromium.

lsq replay intel.clf.bz2 -o run && python scripts/map_picture.py run/report.html
"""

import io
import shutil
import sys
from pathlib import Path

from PIL import Image
from playwright.sync_api import sync_playwright

TARGET = Path(__file__).parents[1] / "docs" / "images" / "map.png"
POSE_THE_VIEW = """() => {
  document.querySelectorAll(".over").forEach(buttons => buttons.hidden = true);
  view.layers.forEach(layer => layer.shown = layer.name === "Optimised");
  view.cloud.shown = false;
  view.fit(0, 0);
  view.scale *= 1.05;
  view.robot = null;
  view.draw();
}"""


def photograph(report: Path) -> None:
    with sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        page.set_viewport_size({"width": 1250, "height": 910})
        page.goto(report.resolve().as_uri())
        page.evaluate(POSE_THE_VIEW)
        picture = Image.open(io.BytesIO(page.locator("#map").screenshot())).convert("RGB")
    TARGET.parent.mkdir(exist_ok=True)
    inside = picture.crop((4, 4, picture.width - 4, picture.height - 4))  # Without the panel's round corners.
    inside.quantize(128, Image.Quantize.FASTOCTREE, dither=Image.Dither.NONE).save(TARGET, optimize=True)


if __name__ == "__main__":
    photograph(Path(sys.argv[1]))
