"""Settings of the back-end."""

from typing import Literal

from pydantic import Field

from lsq_ros.config.section import Section


class BackendConfig(Section):
    """How the graph is kept, and the limits on what it accepts."""

    mode: Literal["mapping", "localization"] = Field(
        "mapping", description="Whether keyframes extend the map, or are only located in a map that stays as it is."
    )
    space: Literal["auto", "planar", "spatial"] = Field(
        "auto", description="SE(2) or SE(3) poses in a new map; auto is planar if it begins with a 2D laser."
    )
    wait_for_keyframes: bool = Field(
        True, description="Constraints wait for their keyframes. Turn it off for a front-end that sends none."
    )
    prune: bool = Field(
        True, description="Remove keyframes that add nothing to the map, so that it grows with area and not with time."
    )
    association_gate: float = Field(
        0.999, ge=0.5, lt=1.0, description="The confidence level of the Mahalanobis gate for landmark association."
    )
    datum: str = Field(
        "", description='A new map\'s origin for GNSS: "latitude longitude altitude". If empty, where the robot starts.'
    )
    known_landmarks: str = Field(
        "", description="A table of surveyed landmarks, which anchor the map: id x y z, and perhaps qx qy qz qw."
    )
    known_landmark_sigma: float = Field(
        0.01, gt=0.0, le=100.0, description="The accuracy of those landmarks, in metres and in radians."
    )
    cache_megabytes: int = Field(
        64, ge=1, le=65_536, description="The cache of keyframe clouds, in MB; the rest are read from the store."
    )
    max_waiting: int = Field(
        10_000, ge=1, le=10_000_000, description="The most constraints, and observations, that wait for keyframes."
    )
    max_keyframe_points: int = Field(
        500_000, ge=1, le=50_000_000, description="A keyframe with more points than this is refused."
    )
    max_covariance_keys: int = Field(100, ge=2, le=10_000, description="The most keys in one covariance request.")
