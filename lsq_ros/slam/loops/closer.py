"""Loop closure as the back-end sees it."""

from collections.abc import Collection

from lsq_ros.config import Config
from lsq_ros.slam.loops.consistency.accepted_closures import AcceptedClosures
from lsq_ros.slam.loops.consistency.hypotheses import MAX_UNSUPPORTED_TRAVEL
from lsq_ros.slam.loops.detection.keyframe_database import travel_between
from lsq_ros.slam.loops.relocalizer import Relocalizer
from lsq_ros.slam.loops.search import TrajectorySearch
from lsq_ros.slam.loops.verification.matcher import Matcher
from lsq_ros.slam.loops.view import Closure, GraphView, LoopDecisions
from lsq_ros.slam.records import Keyframe, trajectory_of
from lsq_ros.support.arrays import Floats


class LoopCloser:
    """Closes loops within and between trajectories, and locates keyframes in a finished map."""

    def __init__(self, config: Config, view: GraphView) -> None:
        self.matcher = Matcher(config.loop, view)
        self._accepted = AcceptedClosures(self.matcher)
        self._relocalizer = Relocalizer(self.matcher)
        self._searches: dict[int, TrajectorySearch] = {}

    def reconfigure(self, config: Config) -> None:
        """Uses new settings from the next search on."""
        self.matcher.config = config.loop

    def add_keyframe(self, keyframe: Keyframe) -> None:
        """Makes a keyframe, which has a pose in the graph, a candidate for later searches."""
        self.matcher.add_keyframe(keyframe)

    def add_closure(self, closure: Closure) -> None:
        """Registers a closure that came from elsewhere, such as a stored map."""
        self._accepted.add(closure)

    def keys_in_use(self) -> set[int]:
        """The keyframes of matches that are undecided, or that a better supported loop may yet replace."""
        matches = [match for search in self._searches.values() for match in search.open_matches()]
        matches += [match for loop in self._accepted.weakly_supported() for match in loop.matches]
        return {key for match in matches for key in match.pair}

    def may_be_retracted(self, key: int) -> bool:
        """Whether a keyframe lies along a loop that a better supported one may yet replace."""
        keyframe = self.matcher.database[key]
        targets = (match.target for loop in self._accepted.weakly_supported() for match in loop.matches)
        return any(travel_between(keyframe, each) < MAX_UNSUPPORTED_TRAVEL * keyframe.scene_scale for each in targets)

    def remove_keyframes(self, keys: Collection[int]) -> None:
        """Forgets pruned keyframes, none of which may be in `keys_in_use`."""
        self.matcher.remove_keyframes(keys)
        self._accepted.remove_keyframes(keys)
        self._relocalizer = Relocalizer(self.matcher)

    def search(self, key: int) -> LoopDecisions:
        """Looks for loops that end at a keyframe. Apply the decisions and optimise before the next search."""
        if not self.matcher.config.enabled or key not in self.matcher.database:
            return LoopDecisions()
        if (trajectory := trajectory_of(key)) not in self._searches:
            self._searches[trajectory] = TrajectorySearch(self.matcher, self._accepted)
        return self._searches[trajectory].search(self.matcher.database[key])

    def check_consistency(self) -> LoopDecisions:
        """Retracts the closures that do not fit the optimised graph. The next search does so too, but that is later."""
        decisions = LoopDecisions()
        if self.matcher.config.enabled:
            self._accepted.check_consistency(decisions)
        return decisions

    def relocalize(
        self, keyframe: Keyframe, T_map_base: Floats | None = None, covariance: Floats | None = None
    ) -> LoopDecisions:
        """Locates a keyframe that is not part of the map. Call it with each of a robot's keyframes in turn.

        With a 4×4 guess `T_map_base`, it searches as far from it as `covariance` (body frame, 3×3 or 6×6) allows.
        Without one it uses place recognition, which takes a few keyframes where places are similar. It accepts at most
        one closure.
        """
        return self._relocalizer.locate(keyframe, T_map_base, covariance)
