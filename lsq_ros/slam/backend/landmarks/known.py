"""Surveyed landmarks. Each becomes a prior once it has been observed, and so they define the map frame."""

from collections.abc import Iterable

import numpy as np

from lsq_ros.slam.backend.checks import checked_integer, checked_transform
from lsq_ros.slam.backend.graph.estimator import Estimator, PendingFactor
from lsq_ros.slam.backend.landmarks.landmarks import Landmarks
from lsq_ros.slam.backend.storage.archive import Archive, to_blob, to_matrix
from lsq_ros.slam.records import FIRST_UNNAMED_LANDMARK, Constraint, KnownLandmark, landmark_key
from lsq_ros.support.errors import InputError

_COLUMNS = "landmark_id, T_map_landmark, has_orientation, sigma"
# Positions alone give the heading once they spread over this many of their sigmas.
_MIN_SPREAD_SIGMAS = 50


class KnownLandmarks:
    """Keeps the survey, in the store too, and adds each landmark's prior when it can be used."""

    def __init__(self, estimator: Estimator, landmarks: Landmarks, archive: Archive) -> None:
        self.by_key: dict[int, KnownLandmark] = {}
        self._estimator = estimator
        self._landmarks = landmarks
        self._archive = archive
        self._unused: dict[int, float] = {}  # The sigma of each that has no prior yet.
        self._priors: list[Constraint] = []

    def restore(self) -> None:
        for landmark_id, pose, has_orientation, sigma in self._archive.rows("known_landmarks", _COLUMNS):
            self._remember(KnownLandmark(landmark_id, to_matrix(pose), bool(has_orientation)), sigma)
        self.apply(move=False)

    def add(self, landmarks: Iterable[KnownLandmark], sigma: float) -> None:
        """Refuses a landmark that the map already has a prior for at another place."""
        for known in landmarks:
            key = landmark_key(known.id)
            if key not in self.by_key or key in self._unused:
                self._remember(known, sigma)
                row = known.id, to_blob(self.by_key[key].T_map_landmark), known.has_orientation, sigma
                self._archive.insert("known_landmarks", _COLUMNS, *row)
            elif not np.allclose(known.T_map_landmark, self.by_key[key].T_map_landmark, atol=1e-6, rtol=0):
                raise InputError(f"the map is anchored with landmark {known.id} at another place; start a new map")

    def apply(self, move: bool = True) -> None:
        """Adds the priors of observed landmarks. Mere positions wait until there are enough for a heading."""
        components = self._estimator.components.of
        observed = sorted((key for key in self._unused if key in components), key=lambda key: not self._is_pose(key))
        for key in observed:
            peers = [
                self.by_key[each].T_map_landmark[:2, 3] for each in observed if components[each] is components[key]
            ]
            spread = np.linalg.norm(np.ptp(peers, axis=0))
            if components[key].has_prior or self._is_pose(key) or spread > _MIN_SPREAD_SIGMAS * self._unused[key]:
                self._add_prior(key, self._unused.pop(key), move)

    def relink(self) -> None:
        for prior in self._priors:
            self._estimator.components.add_prior(prior)

    def _remember(self, known: KnownLandmark, sigma: float) -> None:
        number = checked_integer(known.id, 0, FIRST_UNNAMED_LANDMARK, "a known landmark's id")
        pose = checked_transform(known.T_map_landmark, f"the pose of known landmark {number}")
        if not 0 < sigma < np.inf:
            raise InputError(f"the sigma of known landmark {number} must be positive")
        self.by_key[landmark_key(number)] = KnownLandmark(number, pose, known.has_orientation)
        self._unused[landmark_key(number)] = sigma

    def _is_pose(self, key: int) -> bool:
        return self.by_key[key].has_orientation and self._landmarks.kinds[key] == "pose"

    def _add_prior(self, key: int, sigma: float, move: bool) -> None:
        space = self._estimator.space
        pose = self.by_key[key].T_map_landmark
        if is_pose := self._is_pose(key):
            # Only the rotation: the offset's tilt is one noisy observation's, and must not move the position.
            pose = pose.copy()
            pose[:3, :3] = pose[:3, :3] @ self._landmarks.tag_offsets[key][:3, :3].T
        kind = space.pose if is_pose else space.point
        position_factor = space.position_prior if self._landmarks.kinds[key] == "pose" else space.point_prior
        information = np.eye(kind.dim) / sigma**2
        prior = Constraint(0, 0, "prior" if is_pose else "position", 0, key, key, pose, information)
        self._priors.append(prior)
        self._estimator.add_prior(prior, move)
        factor = space.pose_prior if is_pose else position_factor
        self._estimator.add(PendingFactor(factor, (key,), space.value(kind, pose), information))
