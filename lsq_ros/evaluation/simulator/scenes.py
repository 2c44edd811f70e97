"""Places to drive through, each with its route. The same arguments always give the same place."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np
from numpy.random import Generator

from lsq_ros.evaluation.simulator.route import Route
from lsq_ros.evaluation.simulator.world import Solid, World, ball, box, cylinder, wall

BLOCK = 44.0  # Metres from one street's middle to the next.
_STREET = 8.0  # From a street's middle to the house fronts.


@dataclass(frozen=True)
class Scene:
    """A world and a way through it."""

    name: str
    world: World
    route: Route


def town(seed: int = 0, blocks: tuple[int, int] = (3, 2), laps: float = 1.12) -> Scene:
    """Streets with houses, trees and parked cars. A lap goes round `blocks`: 440 m, or 176 m for (1, 1)."""
    rng = np.random.default_rng(seed)
    solids: list[Solid] = []
    for i, j in product(range(-1, blocks[0] + 1), range(-1, blocks[1] + 1)):
        park = rng.random() < 0.15
        for side in range(4):
            row = [*(_park_side(rng) if park else _house_fronts(rng)), *_kerbside(rng)]
            solids += _placed(row, (i + 0.5) * BLOCK, (j + 0.5) * BLOCK, side * np.pi / 2)
    waypoints = _laps(0.0, 0.0, blocks[0] * BLOCK, blocks[1] * BLOCK, laps)
    return Scene("town", World(solids, cell=2.5), Route(waypoints, speed=8.0, turn=4.0, ramp=3.0))


def rooms(seed: int = 0, size: tuple[float, float] = (20.0, 12.0), laps: float = 1.2) -> Scene:
    """An office floor: a ring of corridor, 64 m round, with furnished rooms on both sides."""
    rng = np.random.default_rng(seed)
    solids: list[Solid] = []
    for side in range(4):
        along = size[side % 2] / 2
        across = size[1 - side % 2] / 2
        outer = _room_row(rng, -along - 1.3, along + 1.3, -across - 1.3, -4.5)
        inner = _room_row(rng, -along + 1.3, along - 1.3, -across + 1.3, min(3.0, across - 1.3))
        solids += _placed([*outer, *inner], size[0] / 2, size[1] / 2, side * np.pi / 2)
    return Scene("rooms", World(solids, ceiling=2.7), Route(_laps(0.0, 0.0, *size, laps), speed=1.0, turn=0.7))


def hall(seed: int = 0, laps: float = 1.25) -> Scene:
    """One cluttered room, with a walk of 20 m round the furniture in its middle: a depth camera's size."""
    rng = np.random.default_rng(seed)
    solids = _enclosure(-2.0, -2.0, 8.0, 6.0, 2.7)
    for margin, count in ((1.5, 44), (-1.3, 12)):
        ring = Route(_laps(-margin, -margin, 6 + margin, 4 + margin, 1.0), speed=1.0, turn=0.1)
        for x, y, _ in ring.at_distance((np.arange(count) + rng.uniform(0, 0.7, count)) * ring.length / count):
            solids += _furniture(rng, x, y)
    return Scene("hall", World(solids, ceiling=2.7, cell=0.7), Route(_laps(0, 0, 6, 4, laps), speed=0.7, turn=0.6))


def corridor(length: float = 30.0, width: float = 3.0) -> Scene:
    """Two bare walls along x, a floor and a ceiling, with both ends out of range."""
    walls = [wall(-200.0, y, length + 200.0, y, 3.0) for y in (-width / 2 - 0.06, width / 2 + 0.06)]
    return Scene(
        "corridor", World(walls, ceiling=3.0, cell=8.0), Route(((0.0, 0.0), (length, 0.0)), speed=1.5, turn=1.0)
    )


def tunnel(seed: int = 0, length: float = 30.0, width: float = 3.0, speed: float = 1.2) -> Scene:
    """Two furnished rooms, 8 m square, and a bare passage along x between them."""
    rng = np.random.default_rng(seed)
    side = width / 2 + 0.06
    solids = [wall(0.0, y, length, y, 3.0) for y in (-side, side)]
    for door, back in ((0.0, -8.0), (length, length + 8.0)):
        solids.append(wall(back, -4.0, back, 4.0, 3.0))
        for sign in (-1.0, 1.0):
            solids += [wall(door, 4 * sign, back, 4 * sign, 3.0), wall(door, side * sign, door, 4 * sign, 3.0)]
            for share, y in rng.uniform((0.15, 1.6), (0.9, 3.5), (4, 2)):
                solids += _furniture(rng, door + share * (back - door), y * sign)
    route = Route(((-6.0, -1.0), (-3.0, 0.0), (length + 2.0, 0.0), (length + 5.0, 0.5)), speed=speed, turn=0.7)
    return Scene("tunnel", World(solids, ceiling=3.0, cell=2.0), route)


def plane(length: float = 30.0) -> Scene:
    """Nothing but the ground."""
    return Scene("plane", World([], cell=100.0), Route(((0.0, 0.0), (length, 0.0)), speed=1.5, turn=1.0))


def twin_aisles(seed: int = 0, length: float = 24.0) -> Scene:
    """A warehouse whose aisles, 5 m apart, are stocked alike. The route drives up two of them the same way."""
    rng = np.random.default_rng(seed)
    rack = [box(length / 2, 0.0, length, 1.0, 3.5)]
    for x, y in product(np.arange(0.7, length, 1.4), (-0.6, 0.6)):
        if rng.random() < 0.7:
            rack.append(box(x, y, rng.uniform(0.5, 1.2), rng.uniform(0.4, 1.2), rng.uniform(0.6, 3.0)))
    solids = _enclosure(-6.0, -10.0, length + 6.0, 20.0, 5.0)
    for y in np.arange(-7.5, 20.0, 5.0):
        solids += _placed(rack, 0.0, y, 0.0)
    waypoints = ((1.0, 0.0), (length + 3, 0.0), (length + 3, 10.0), (-3.0, 10.0), (-3.0, 5.0), (length - 1, 5.0))
    return Scene("twin aisles", World(solids, ceiling=5.0), Route(waypoints, speed=1.5, turn=1.0))


def _laps(left: float, bottom: float, right: float, top: float, laps: float) -> tuple[tuple[float, float], ...]:
    """Waypoints anticlockwise round a rectangle, from a quarter of the way along its bottom."""
    corners = np.array([(right, bottom), (right, top), (left, top), (left, bottom)] * (int(laps) + 2))
    points = np.vstack([(left + (right - left) / 4, bottom), corners])
    distances = np.concatenate([[0.0], np.cumsum(np.abs(np.diff(points, axis=0)).sum(axis=1))])
    end = laps * 2 * (right - left + top - bottom)
    last = [np.interp(end, distances, points[:, axis]) for axis in (0, 1)]
    return tuple((float(x), float(y)) for x, y in (*points[distances < end - 1e-6], last))


def _placed(solids: list[Solid], x: float, y: float, yaw: float) -> list[Solid]:
    cos, sin = np.cos(yaw), np.sin(yaw)
    return [
        (kind, x + cos * u - sin * v, y + sin * u + cos * v, *sizes, turn + yaw) for kind, u, v, *sizes, turn in solids
    ]


def _enclosure(left: float, bottom: float, right: float, top: float, height: float) -> list[Solid]:
    corners = [(left, bottom), (right, bottom), (right, top), (left, top), (left, bottom)]
    return [wall(*start, *end, height) for start, end in pairwise(corners)]


def _divide(rng: Generator, start: float, end: float, typical: float) -> Iterator[tuple[float, float]]:
    """Cuts a stretch into uneven lots."""
    count = max(round((end - start) / typical), 1)
    cuts = np.linspace(start, end, count + 1)
    cuts[1:-1] += rng.uniform(-0.25, 0.25, count - 1) * typical
    return pairwise(cuts.tolist())


def _house_fronts(rng: Generator) -> Iterator[Solid]:
    """The southern side of a block that is centred on the origin."""
    front = BLOCK / 2 - _STREET
    for start, end in _divide(rng, -front, front - 7.0, 8.0):
        depth = rng.uniform(6, 9)
        height = rng.uniform(4, 13)
        yaw = rng.normal(0, 0.05)
        x, y = (start + end) / 2, -front + rng.uniform(0, 2.5)
        yield box(x, y + depth / 2, end - start - rng.uniform(0, 2), depth, height, yaw)
        if rng.random() < 0.5:
            yield box(x + rng.uniform(-1.5, 1.5), y, rng.uniform(1.5, 3), 1.6, height * rng.uniform(0.4, 0.9), yaw)


def _park_side(rng: Generator) -> Iterator[Solid]:
    for x, y in rng.uniform((-13, -13), (9, -3), (4, 2)):
        yield from _tree(rng, x, y)
    yield box(rng.uniform(-4, 4), _STREET - BLOCK / 2, rng.uniform(8, 16), 0.6, 1.1)


def _kerbside(rng: Generator) -> Iterator[Solid]:
    middle = -BLOCK / 2
    for start, end in _divide(rng, -14.0, 14.0, 7.0):
        x = (start + end) / 2
        draw = rng.random()
        if draw < 0.45:
            yield from _tree(rng, x, middle + 6.3)
        elif draw < 0.7:
            yield cylinder(x, middle + 5.8, 0.1, 6.0)
        if rng.random() < 0.4:
            yaw = rng.normal(0, 0.04)
            yield box(x, middle + 4.3, 4.3, 1.8, 0.7, yaw, base=0.2)
            yield box(x - 0.2, middle + 4.3, 2.3, 1.6, 0.55, yaw, base=0.9)


def _tree(rng: Generator, x: float, y: float) -> Iterator[Solid]:
    height = rng.uniform(3.8, 5.5)
    yield cylinder(x, y, rng.uniform(0.15, 0.3), height)
    for dx, dy, dz in rng.normal(0, 0.5, (3, 3)):
        yield ball(x + dx, y + dy, height + dz, rng.uniform(1.0, 1.7))


def _room_row(rng: Generator, start: float, end: float, front: float, depth: float) -> Iterator[Solid]:
    """Rooms whose doors are in the wall y = front, and which reach `depth` behind it."""
    back = front + depth
    inward = float(np.sign(depth))
    yield wall(start, back, end, back, 2.7)
    yield wall(end, front, end, back, 2.7)
    for left, right in _divide(rng, start, end, 4.2):
        door = rng.uniform(left + 0.4, right - 1.5)
        yield from (wall(left, front, door, front, 2.7), wall(door + 1.1, front, right, front, 2.7))
        yield wall(left, front, left, back, 2.7)
        for x, share in rng.uniform((left + 0.6, 0.4), (right - 0.6, 0.85), (3, 2)):
            yield from _furniture(rng, x, front + share * depth)
        beside = (left + door) / 2 if door - left > right - door - 1.1 else (door + 1.1 + right) / 2
        yield box(beside, front - 0.15 * inward, rng.uniform(0.3, 0.8), rng.uniform(0.25, 0.5), rng.uniform(0.7, 2.0))


def _furniture(rng: Generator, x: float, y: float) -> list[Solid]:
    draw = rng.random()
    height = rng.uniform(0.45, 1.8)
    yaw = rng.uniform(0, np.pi)
    if draw < 0.6:
        return [box(x, y, rng.uniform(0.4, 0.9), rng.uniform(0.3, 0.6), height, yaw)]
    if draw < 0.8:
        return [cylinder(x, y, rng.uniform(0.12, 0.3), height)]
    return [cylinder(x, y, 0.15, 0.7), ball(x, y, 0.95, rng.uniform(0.25, 0.4))]
