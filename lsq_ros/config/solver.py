"""Settings of the least-squares solver."""

from typing import Literal

from pydantic import Field

from lsq_ros.config.section import Section

AlgorithmName = Literal["levenberg_marquardt", "gauss_newton", "damped_gauss_newton", "dogleg"]
LinearSolverName = Literal["auto", "dense", "cholesky", "cholmod", "schur", "pcg"]
KernelName = Literal["none", "huber", "cauchy", "geman_mcclure", "tukey", "saturated", "dcs"]


class SolverConfig(Section):
    """How a graph is optimised."""

    algorithm: AlgorithmName = Field("levenberg_marquardt", description="The nonlinear least-squares algorithm.")
    linear_solver: LinearSolverName = Field(
        "auto", description="How H dx = -b is solved; auto chooses from the size and the predicted fill."
    )
    damping: Literal["diagonal", "identity"] = Field(
        "diagonal", description="D in (H + lambda D) dx = -b: the diagonal of H, or the identity."
    )
    initial_damping: float = Field(
        0.0, ge=0.0, le=1e12, description="The first lambda; at 0, LM damps only after a step has failed."
    )
    kernel: KernelName = Field("none", description="The robust kernel of factors that have none of their own.")
    kernel_width: float = Field(
        1.0, gt=0.0, le=1e9, description="The robust kernel's threshold, in standard deviations of the error."
    )
    max_iterations: int = Field(200, ge=0, le=1_000_000, description="The most iterations at each level.")
    cost_tolerance: float = Field(
        1e-5,
        ge=0.0,
        le=1.0,
        description="Converged when an undamped step would gain less than this share of the cost; squared for a small "
        "problem with no correspondences.",
    )
    step_tolerance: float = Field(
        1e-9,
        ge=0.0,
        le=1e3,
        description="Converged when no component of an undamped step is above this, or this share of a value below 1.",
    )
    relinearize_threshold: float = Field(
        0.25,
        gt=0.0,
        le=10.0,
        description="Incremental updates relinearise a factor whose model is off by this share of a typical cost.",
    )
