"""Settings of loop closure and relocalisation."""

from pydantic import Field

from lsq_ros.config.section import Section


class LoopConfig(Section):
    """How loop candidates are found and verified. Distances are scaled to the scans, so they need no setting."""

    enabled: bool = Field(True, description="Whether to close loops while mapping.")
    candidates: int = Field(
        2, ge=1, le=50, description="The maximum number of loop candidates verified for each keyframe."
    )
    gate: float = Field(
        4.0, gt=0.0, le=1e3, description="The search window, in standard deviations of the relative pose."
    )
    place_recognition: bool = Field(
        True, description="Use place recognition, which closes loops outside the gate and joins trajectories."
    )
    max_drift: float = Field(
        0.05,
        ge=0.0,
        le=10.0,
        description="The largest correction accepted outside the gate, as a fraction of the loop's length.",
    )
    min_overlap: float = Field(
        0.4, ge=0.0, le=1.0, description="The minimum fraction of a submap's structure that must overlap the other."
    )
    max_conflict: float = Field(
        0.15,
        ge=0.0,
        le=1.0,
        description="The maximum fraction of points that may lie in the other submap's free space.",
    )
    confirmations: int = Field(
        3, ge=1, le=100, description="How many mutually consistent matches a large correction needs."
    )
