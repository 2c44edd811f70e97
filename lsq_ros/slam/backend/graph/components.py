"""The connected pieces of a graph. Within one, relative poses mean something; between two, they do not."""

from dataclasses import dataclass, field

from lsq_ros.slam.records import Constraint


@dataclass(eq=False)
class MapComponent:
    """`root` is the earliest keyframe: it is held fixed until a prior ties the piece to the map frame.

    A piece is `placed` if its whereabouts are known at least roughly, so that maps may show it.
    """

    members: list[int]
    root: int
    seniority: tuple[int, int]
    placed: bool
    pose_priors: int = 0
    positions: list[Constraint] = field(default_factory=list)

    @property
    def grounded(self) -> bool:
        return bool(self.pose_priors or self.positions)


class MapComponents:
    """The piece of every key. Joining relabels the smaller side, so a key is relabelled O(log n) times at most."""

    def __init__(self) -> None:
        self.of: dict[int, MapComponent] = {}
        self.all: set[MapComponent] = set()
        self._first: int | None = None
        self._any_grounded = False

    def add_keyframe(self, key: int, trajectory_rank: int, placed: bool) -> None:
        self.of[key] = MapComponent([key], key, (trajectory_rank, key), placed)
        self.all.add(self.of[key])
        if self._first is None:
            self._first = key

    def add_landmark(self, key: int, keyframe: int) -> None:
        self.of[key] = self.of[keyframe]
        self.of[key].members.append(key)

    def add_prior(self, prior: Constraint) -> None:
        piece = self.of[prior.target]
        self._any_grounded = True
        if prior.kind == "prior":
            piece.pose_priors += 1
        else:
            piece.positions.append(prior)

    def join(self, a: int, b: int) -> None:
        small, large = sorted((self.of[a], self.of[b]), key=lambda piece: len(piece.members))
        if small is large:
            return
        self.of.update(dict.fromkeys(small.members, large))
        self.all.remove(small)
        large.members += small.members
        large.positions += small.positions
        large.pose_priors += small.pose_priors
        large.placed |= small.placed
        if small.seniority < large.seniority:
            large.root = small.root
            large.seniority = small.seniority

    def standing(self, piece: MapComponent) -> tuple[bool, int, bool, bool, int, int]:
        """When two pieces join, the one of lower standing moves."""
        tied = piece.pose_priors > 0, len(piece.positions), self.in_map(piece), piece.placed
        return *tied, -piece.seniority[0], len(piece.members)

    def in_map(self, piece: MapComponent) -> bool:
        """Priors define the map frame; until there is one, the piece of the first keyframe does."""
        return piece.grounded if self._any_grounded else self._first is not None and piece is self.of[self._first]

    def related(self, a: int, b: int) -> bool:
        """Whether the pose of one key as seen from the other is determined by measurements."""
        return self.of[a] is self.of[b] or (self.of[a].grounded and self.of[b].grounded)
