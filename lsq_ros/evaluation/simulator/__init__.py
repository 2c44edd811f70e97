"""A ray-cast simulator of three range sensors, wheels, an IMU and landmarks, with the faults of real robots.

`simulate("laser2d")` gives a ready drive. For anything else, put one together:

    Simulation(town(seed=3), Lidar(beams=64), seed=3, sway=1.0, gyro=Gyro())
"""

from dataclasses import replace
from typing import Any

from lsq_ros.evaluation.simulator.devices import Colour, DepthCamera, Laser, Lidar
from lsq_ros.evaluation.simulator.faults import Faults
from lsq_ros.evaluation.simulator.gnss import Gnss
from lsq_ros.evaluation.simulator.inertial import Handheld, Imu
from lsq_ros.evaluation.simulator.keyframes import drifting_keyframes
from lsq_ros.evaluation.simulator.landmarks import Detector
from lsq_ros.evaluation.simulator.markers import Reflectors, TagCamera
from lsq_ros.evaluation.simulator.movables import People
from lsq_ros.evaluation.simulator.route import Route
from lsq_ros.evaluation.simulator.scenes import Scene, corridor, hall, plane, rooms, town, tunnel, twin_aisles
from lsq_ros.evaluation.simulator.simulation import Gyro, Simulation, Wheels
from lsq_ros.evaluation.simulator.textures import Markings, Mottled, Texture
from lsq_ros.evaluation.simulator.world import World, wall
from lsq_ros.support.errors import InputError

__all__ = [
    "DepthCamera", "Detector", "Faults", "Gnss", "Gyro", "Handheld", "Imu", "Laser", "Lidar", "Reflectors", "Route",
    "Scene", "Simulation", "TagCamera", "Wheels", "World", "corridor", "demo_drive", "drifting_keyframes", "hall",
    "marked_corridor", "plane", "rooms", "second_pass", "simulate", "town", "tunnel", "twin_aisles",
    "Colour", "Markings", "Mottled", "People", "marked_tunnel", "textured_wall",
]  # fmt: skip


def simulate(sensor: str = "lidar3d", scene: Scene | None = None, seed: int = 0, **fields: Any) -> Simulation:
    """A sensor's usual drive, which ends in a loop: 490 m of town, 77 m of offices, or 25 m round a room.

    `fields` are those of `Simulation`.
    """
    if sensor == "laser2d":
        return Simulation(scene or rooms(seed), **{"device": Laser(), "seed": seed, **fields})
    if sensor == "depth":
        return Simulation(scene or hall(seed), **{"device": DepthCamera(), "seed": seed, "sway": 2.0, **fields})
    if sensor != "lidar3d":
        raise InputError(f"There is no simulated sensor {sensor!r}. Choose lidar3d, laser2d or depth.")
    return Simulation(scene or town(seed), **{"device": Lidar(), "seed": seed, "sway": 1.0, **fields})


def demo_drive(sensor: str = "lidar3d", landmarks: bool = False, seed: int = 0) -> Simulation:
    """What `lsq demo` drives: a short loop; or a bare corridor, along which scans tell nothing and the wheels err."""
    drive = simulate(sensor, town(seed, (1, 1), laps=1.25) if sensor == "lidar3d" else None, seed)
    if not landmarks:
        return drive
    device = replace(drive.device, max_range=min(drive.device.max_range, 15.0))
    return replace(drive, scene=corridor(), device=device, wheels=Wheels(scale=0.04), detector=Detector(spacing=2.5))


def marked_corridor(markers: TagCamera | Reflectors, sensor: str = "laser2d", seed: int = 0) -> Simulation:
    """30 m of bare corridor with no wheels: only the markers on its walls tell how far the robot has come."""
    if isinstance(markers, Reflectors) and sensor != "laser2d":
        raise InputError("Reflectors are found in the intensities of a 2D laser. Choose the sensor laser2d.")
    fields = {"tags" if isinstance(markers, TagCamera) else "reflectors": markers}
    drive = simulate(sensor, corridor(36.0), seed, route=corridor(30.0).route, **fields)
    return replace(drive, device=replace(drive.device, max_range=min(drive.device.max_range, 15.0)))


def textured_wall(colour: Colour | None = Colour(), seed: int = 0, width: int = 320) -> Simulation:  # noqa: B008
    """A camera that is carried along a flat wall, 1.5 m away, for four seconds. Its depths have 3 mm of noise."""
    scene = Scene("wall", World([wall(-50.0, 1.56, 50.0, 1.56, 20.0)], cell=8.0), replace(plane().route, speed=0.3))
    mount = (0.0, 0.0, 5.0, 0.0, 0.0, 90.0)
    device = DepthCamera(mount, width, width * 3 // 4, noise=0.003 / 1.5**2, rate=30.0, colour=colour)
    return Simulation(scene, device, seed, sway=1.0, seconds=4.0)


def marked_tunnel(texture: Texture | None = Markings(), seed: int = 0) -> Simulation:  # noqa: B008
    """A lidar that drives through 30 m of tunnel with no end in sight, and no wheels or IMU."""
    device = Lidar((0.0, 0.0, 1.2, 0.0, 0.0, 0.0), columns=512, max_range=30.0, texture=texture)
    return Simulation(corridor(width=5.0), device, seed, sway=0.5)


def second_pass(first: Simulation, offset: float = 0.2, reverse: bool = False) -> Simulation:
    """The same place a day later, with other noise, `offset` metres to the left, and perhaps the other way round."""
    route = replace(first.scene.route.reversed() if reverse else first.scene.route, offset=offset)
    return replace(first, route=route, seed=first.seed + 1000, start=first.start + 86_400 * 10**9)
