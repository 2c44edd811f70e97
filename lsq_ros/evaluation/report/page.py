"""The parts of a report, and their rendering. Users' text only ever passes through Jinja's escaping."""

import base64
import io
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
from jinja2 import Environment, PackageLoader
from numpy.typing import ArrayLike
from PIL import Image

from lsq_ros.config import Config, settings
from lsq_ros.config.files import yaml_scalar
from lsq_ros.slam.appearance import COLOUR_CHANNELS, to_bytes
from lsq_ros.slam.maps.occupancy import OccupancyGrid
from lsq_ros.support.arrays import Floats
from lsq_ros.support.atomic import write_atomically
from lsq_ros.support.version import __version__

# Colours, by what they show.
AFTER = "#ffb020"
BEFORE = "#ff6b8b"
TRUTH = "#f2f5fa"
LOOP = "#4dffb0"
ELLIPSE = "#b79cff"
MARK = "#ffe66d"
OBSERVATION = "#ffe66d40"
ALARM = "#ff4040"
PLAIN = "#58b7ff"
# Points on the map. These take 4 MB of the page, and a laptop's browser still turns them smoothly.
_MAX_MAP_POINTS = 500_000
# The grid's unknown, free and occupied cells, as RGBA.
_GRID_PALETTE = (0, 0, 0, 0, 38, 50, 72, 255, 230, 240, 255, 255)
# Samples of one curve: more than a chart has pixels across.
_MAX_CHART_SAMPLES = 3000


class Card(NamedTuple):
    """A headline figure."""

    label: str
    value: str
    note: str = ""


class Layer(NamedTuple):
    """Something on the map. A row is a position, two for `segments`, or one and its 3×3 covariance for `ellipses`."""

    name: str
    kind: Literal["line", "dashes", "segments", "dots", "ellipses"]
    colour: str
    rows: Floats
    shown: bool = True


class Series(NamedTuple):
    """A curve of a chart."""

    name: str
    colour: str
    x: ArrayLike
    y: ArrayLike
    style: Literal["line", "area", "dots", "dotted line"] = "line"


class Chart(NamedTuple):
    """Curves over a shared x axis. Where that is the time, hovering moves the robot on the map."""

    title: str
    note: str
    unit: str
    series: list[Series]
    axis: str = "time (s)"
    logarithmic: bool = False


class Picture(NamedTuple):
    """A PNG file's bytes, with a caption."""

    title: str
    note: str
    png: bytes


class Banner(NamedTuple):
    """Whether the result can be trusted, in a sentence, with the details."""

    sound: bool
    sentence: str
    details: list[str]


@dataclass
class Page:
    """A whole report.

    `points` is the (n, 3) map, and `track` has the rows (seconds, x, y, z) along which the robot is shown. `upright` is
    the 3×3 rotation that puts the map's z axis up.
    """

    title: str
    subtitle: str
    config: Config
    cards: list[Card]
    layers: list[Layer]
    charts: list[Chart]
    points: Floats = field(default_factory=lambda: np.empty((0, 3)))
    track: Floats = field(default_factory=lambda: np.empty((0, 4)))
    upright: Floats = field(default_factory=lambda: np.eye(3))
    pictures: list[Picture] = field(default_factory=list)
    tables: dict[str, Sequence[tuple[str, ...]]] = field(default_factory=dict)
    verdict: Banner | None = None
    grid: OccupancyGrid | None = None
    appearance: Floats | None = None  # The colours or intensities of `points`.

    def write(self, path: str | Path) -> None:
        """Renders the page into one file, piece by piece: as one string it would take over 40 MB."""
        environment = Environment(loader=PackageLoader(__package__, "assets"), autoescape=True)
        environment.filters["base64"] = _base64
        rows = [(settings()[key], yaml_scalar(value), value) for key, value in self.config.flat().items()]
        pieces = environment.get_template("report.html").generate(
            page=self,
            data=self._data(),
            settings=[(setting, text, value != setting.default) for setting, text, value in rows],
            version=__version__,
            plotly=_plotly_script(),
        )
        with write_atomically(path) as file:
            file.writelines(pieces)

    def _data(self) -> dict[str, Any]:
        layers = [layer._replace(rows=layer.rows[np.isfinite(layer.rows).all(axis=1)]) for layer in self.layers]
        layers = [layer for layer in layers if len(layer.rows)]
        # Single precision is enough only near the origin, and graphs may be in UTM coordinates.
        origin = layers[0].rows[0, :3] if layers else np.zeros(3)
        drawn = np.random.default_rng(0).permutation(len(self.points))[:_MAX_MAP_POINTS]
        return {
            "points": _quantised((self.points[drawn] - origin).astype(np.float32) @ self.upright.T.astype(np.float32)),
            "appearance": None if self.appearance is None or not len(drawn) else _shades(self.appearance[drawn]),
            "grid": None if self.grid is None else _grid_image(self.grid, origin),
            "track": _floats(np.column_stack([self.track[:, 0], (self.track[:, 1:] - origin) @ self.upright.T])),
            "layers": [layer._replace(rows=self._to_view(layer, origin))._asdict() for layer in layers],
            "charts": [
                chart._asdict() | {"series": [_decimated(each) for each in chart.series]} for chart in self.charts
            ],
        }

    def _to_view(self, layer: Layer, origin: Floats) -> Any:
        if layer.kind != "ellipses":
            return _floats((layer.rows.reshape(-1, 3) - origin) @ self.upright.T)
        covariances = self.upright @ layer.rows[:, 3:].reshape(-1, 3, 3) @ self.upright.T
        return _floats(np.column_stack([(layer.rows[:, :3] - origin) @ self.upright.T, covariances.reshape(-1, 9)]))


def metres(length: float) -> str:
    """A length in the unit that suits it."""
    for unit, size in (("km", 1e3), ("m", 1.0), ("cm", 1e-2)):
        if length >= size:
            return f"{length / size:.3g} {unit}"
    return f"{length * 1e3:.2g} mm"


def _plotly_script() -> Iterator[str]:
    with files("plotly").joinpath("package_data/plotly.min.js").open(encoding="utf-8") as file:
        yield from iter(partial(file.read, 1 << 16), "")


def _base64(data: bytes) -> str:
    return base64.b64encode(data).decode()


def _floats(array: ArrayLike) -> str:
    return _base64(np.ascontiguousarray(array, "<f4").tobytes())


def _grid_image(grid: OccupancyGrid, origin: Floats) -> dict[str, Any]:
    image = Image.fromarray((np.sign(grid.cells) + 1).astype(np.uint8))
    image.putpalette(_GRID_PALETTE, "RGBA")
    file = io.BytesIO()
    image.save(file, "PNG")
    corner = [grid.origin[0] - origin[0], grid.origin[1] - origin[1], -origin[2]]
    return {"png": _base64(file.getvalue()), "corner": corner, "cell": grid.resolution}


def _shades(appearance: Floats) -> dict[str, Any]:
    """Three bytes a point for colours. Intensities have no common unit, so their range is spread over one byte."""
    if appearance.shape[1] == COLOUR_CHANNELS:
        return {"name": "Colour", "bytes": _base64(to_bytes(appearance).tobytes())}
    intensities = np.nan_to_num(appearance)
    darkest, brightest = np.percentile(intensities, [1, 99])
    greys = to_bytes((intensities - darkest) * (255 / max(brightest - darkest, 1e-9)))
    return {"name": "Intensity", "bytes": _base64(greys.tobytes())}


def _quantised(points: Floats) -> dict[str, Any]:
    """Stores 16 bits an axis, which halves the file and is finer than any map's voxels."""
    low = points.min(axis=0, initial=0.0)
    step = np.maximum(points.max(axis=0, initial=0.0) - low, 1e-6) / 65535
    return {
        "low": low.tolist(),
        "step": step.tolist(),
        "cells": _base64(np.round((points - low) / step).clip(0, 65535).astype("<u2").tobytes()),
    }


def _decimated(series: Series) -> dict[str, Any]:
    """Keeps the largest sample of each stretch of a long series, since spikes are what one looks for."""
    x, y = np.asarray(series.x, float), np.asarray(series.y, float)
    if len(y) > _MAX_CHART_SAMPLES:
        stretches = np.array_split(np.arange(len(y)), _MAX_CHART_SAMPLES)
        kept = [stretch[np.nan_to_num(y[stretch], nan=-np.inf).argmax()] for stretch in stretches]
        x, y = x[kept], y[kept]
    return series._asdict() | {
        "x": x.round(3).tolist(),
        "y": [float(f"{each:.7g}") if np.isfinite(each) else None for each in y],
    }
