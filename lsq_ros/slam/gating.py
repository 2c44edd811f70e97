"""Matches the measurements of one instant to landmarks, by Mahalanobis gates that are applied sequentially."""

from typing import Literal

import numpy as np

from lsq_ros.support.arrays import Floats

Verdict = int | Literal["new", "ambiguous"]

# A second landmark inside the gate is ignored only if the first is this many times likelier.
_MIN_LIKELIHOOD_RATIO = 50.0
# A new landmark must be this many gates from all others. Otherwise each true observation that just missed its gate
# would create a duplicate.
_NEW_LANDMARK_GATE_FACTOR = 2.5


def match_sequentially(
    pairs: dict[tuple[int, int], tuple[Floats, Floats]], covariance: Floats, gates: list[float]
) -> list[Verdict]:
    """For each measurement, its landmark, or "new" or "ambiguous". No two get the same landmark.

    The likeliest match is taken first, and a Kalman update with it narrows the gates of the rest.

    Args:
        pairs: for each (measurement, landmark) to consider, the whitened error and its Jacobian by the state.
        covariance: of the state, which is the pose and the landmarks.
        gates: each measurement's largest chi2.
    """
    verdicts: list[Verdict] = ["new"] * len(gates)
    correction = np.zeros(len(covariance))
    while True:
        ranked: dict[int, list[tuple[float, float, int]]] = {}
        for (index, key), (error, jacobian) in pairs.items():
            innovation = error + jacobian @ correction
            innovation_covariance = jacobian @ covariance @ jacobian.T + np.eye(len(error))
            distance = float(innovation @ np.linalg.solve(innovation_covariance, innovation))
            if distance < _NEW_LANDMARK_GATE_FACTOR * gates[index]:
                ranked.setdefault(index, []).append(
                    (distance + np.linalg.slogdet(innovation_covariance)[1], distance, key)
                )
        unambiguous = []
        for index, options in ranked.items():
            (cost, distance, key), *others = sorted(options)
            if distance < gates[index] and (not others or others[0][0] - cost > 2 * np.log(_MIN_LIKELIHOOD_RATIO)):
                unambiguous.append((cost, index, key))
        if not unambiguous:
            return ["ambiguous" if index in ranked else verdict for index, verdict in enumerate(verdicts)]
        _, index, key = min(unambiguous)
        verdicts[index] = key
        error, jacobian = pairs[index, key]
        cross = covariance @ jacobian.T
        gain = cross @ np.linalg.inv(jacobian @ cross + np.eye(len(error)))
        correction = correction - gain @ (error + jacobian @ correction)
        covariance = covariance - gain @ cross.T
        pairs = {pair: value for pair, value in pairs.items() if pair[0] != index and pair[1] != key}
