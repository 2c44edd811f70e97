"""The compiled arithmetic of IMU preintegration."""

from lsq_ros.factors.imu.variables import vector_at
from lsq_ros.geometry.scalar import Quaternion, Vector, add_scaled, compose, cross, inverse, pose_at, rotate
from lsq_ros.geometry.scalar_so3 import exp_rotation, right_jacobian_times, scaled, unit_axis
from lsq_ros.support.arrays import Floats
from lsq_ros.support.jit import compiled, compiled_helper

# The columns of a measurement row: Δp (3) and ΔR (4), then these.
VELOCITY = 7
DURATION = 10
BIAS = 11
BIAS_JACOBIAN = 17  # 9 × 6, row by row.
MEASUREMENT_SIZE = 71


@compiled_helper
def _store(states: Floats, row: int, position: Vector, rotation: Quaternion, velocity: Vector) -> None:
    for axis in range(3):
        states[row, axis] = position[axis]
        states[row, VELOCITY + axis] = velocity[axis]
    for axis in range(4):
        states[row, 3 + axis] = rotation[axis]


@compiled_helper
def column_at(matrix: Floats, top: int, column: int) -> Vector:
    """Three numbers down a column."""
    return matrix[top, column], matrix[top + 1, column], matrix[top + 2, column]


@compiled_helper
def set_column(matrix: Floats, top: int, column: int, v: Vector) -> None:
    """Writes three numbers down a column."""
    matrix[top, column], matrix[top + 1, column], matrix[top + 2, column] = v


@compiled_helper
def bias_derivative(measurement: Floats, row: int, top: int, column: int) -> Vector:
    """The derivative of Δp (`top` 0), ΔR (3) or Δv (6) by one component of the bias."""
    place = BIAS_JACOBIAN + 6 * top + column
    return measurement[row, place], measurement[row, place + 6], measurement[row, place + 12]


@compiled_helper
def corrected(measurement: Floats, bias: Floats, row: int) -> tuple[Vector, Quaternion, Vector, Vector]:
    """Δp, ΔR and Δv at another bias, to first order; and the rotation vector by which ΔR was corrected."""
    position, rotation = pose_at(measurement, row)
    velocity = vector_at(measurement, row, VELOCITY)
    turn = (0.0, 0.0, 0.0)
    for column in range(6):
        change = bias[row, column] - measurement[row, BIAS + column]
        position = add_scaled(position, change, bias_derivative(measurement, row, 0, column))
        turn = add_scaled(turn, change, bias_derivative(measurement, row, 3, column))
        velocity = add_scaled(velocity, change, bias_derivative(measurement, row, 6, column))
    return position, compose(rotation, exp_rotation(turn)), velocity, turn


@compiled_helper
def imu_pose(poses: Floats, row: int, mount: Floats) -> tuple[Vector, Quaternion]:
    """T_map_imu, from a row of T_map_base and the (1, 7) T_base_imu."""
    position, rotation = pose_at(poses, row)
    lever, q_base_imu = pose_at(mount, 0)
    return add_scaled(position, 1.0, rotate(rotation, lever)), compose(rotation, q_base_imu)


@compiled
def correct_rows(measurement: Floats, bias: Floats, motion: Floats) -> None:
    """Overwrites Δp, ΔR and Δv in `motion` with those at another bias."""
    position, rotation, velocity, _ = corrected(measurement, bias, 0)
    _store(motion, 0, position, rotation, velocity)


@compiled
def predict_rows(path: Floats, pose: Floats, velocity: Floats, gravity: Floats, mount: Floats, states: Floats) -> None:
    """Fills `states` with T_map_base and the velocity at each row of `path`."""
    p, q = imu_pose(pose, 0, mount)
    lever, q_base_imu = pose_at(mount, 0)
    v = vector_at(velocity, 0, 0)
    g = vector_at(gravity, 0, 0)
    for row in range(len(path)):
        t = path[row, DURATION]
        dp, dq = pose_at(path, row)
        position = add_scaled(add_scaled(add_scaled(p, t, v), t * t / 2, g), 1.0, rotate(q, dp))
        speed = add_scaled(add_scaled(v, t, g), 1.0, rotate(q, vector_at(path, row, VELOCITY)))
        q_base = compose(compose(q, dq), inverse(q_base_imu))
        _store(states, row, add_scaled(position, -1.0, rotate(q_base, lever)), q_base, speed)


@compiled_helper
def _transition(matrix: Floats, columns: int, rotation: Quaternion, step: Quaternion, force: Vector, dt: float) -> None:
    """Carries each column, an error of position, rotation and velocity, across one sample.

    `rotation` is ΔR before the sample, `step` the turn during it, and `force` its specific force in the start frame.
    """
    for column in range(columns):
        tilt = column_at(matrix, 3, column)
        velocity = column_at(matrix, 6, column)
        pull = cross(rotate(rotation, tilt), force)
        position = add_scaled(add_scaled(column_at(matrix, 0, column), dt, velocity), dt * dt / 2, pull)
        set_column(matrix, 0, column, position)
        set_column(matrix, 3, column, rotate(inverse(step), tilt))
        set_column(matrix, 6, column, add_scaled(velocity, dt, pull))


@compiled_helper
def _sample_jacobian(G: Floats, halfway: Quaternion, turn: Vector, force: Vector, dt: float) -> None:
    """Fills G (9, 6) so that an error in one sample changes position, rotation and velocity by dt · G · error."""
    for index in range(3):
        axis = unit_axis(index)
        by_force = rotate(halfway, axis)
        by_rate = scaled(dt / 2, cross(rotate(halfway, right_jacobian_times(scaled(0.5, turn), axis)), force))
        set_column(G, 0, index, scaled(dt / 2, by_force))
        set_column(G, 3, index, (0.0, 0.0, 0.0))
        set_column(G, 6, index, by_force)
        set_column(G, 0, 3 + index, scaled(dt / 2, by_rate))
        set_column(G, 3, 3 + index, right_jacobian_times(turn, axis))
        set_column(G, 6, 3 + index, by_rate)


@compiled
def integrate(
    intervals: Floats, samples: Floats, noise: Floats, path: Floats, J: Floats, covariance: Floats, G: Floats
) -> None:
    """Fills `path`, the bias Jacobian J (9, 6) and `covariance` from bias-free samples (n, 6). G is scratch space."""
    position = velocity = (0.0, 0.0, 0.0)
    rotation = (0.0, 0.0, 0.0, 1.0)
    _store(path, 0, position, rotation, velocity)
    for row in range(len(intervals)):
        dt = intervals[row]
        turn = scaled(dt, vector_at(samples, row, 3))
        step = exp_rotation(turn)
        # The force is rotated as at the middle of the sample. At its start, a fast turn would leak gravity.
        halfway = compose(rotation, exp_rotation(scaled(0.5, turn)))
        force = rotate(halfway, vector_at(samples, row, 0))

        # With F the transition: J = F J - dt G, and covariance = F covariance Fᵀ + dt G diag(noise²) Gᵀ.
        _sample_jacobian(G, halfway, turn, force, dt)
        _transition(J, 6, rotation, step, force, dt)
        _transition(covariance, 9, rotation, step, force, dt)
        for r in range(9):
            for c in range(r):
                covariance[r, c], covariance[c, r] = covariance[c, r], covariance[r, c]
        _transition(covariance, 9, rotation, step, force, dt)
        for r in range(9):
            for k in range(6):
                J[r, k] -= dt * G[r, k]
                for c in range(9):
                    covariance[r, c] += dt * noise[k // 3] * noise[k // 3] * G[r, k] * G[c, k]
        for axis in range(3):
            # White noise also varies within a sample. Without this term one sample's covariance is singular.
            covariance[axis, axis] += noise[0] * noise[0] * dt * dt * dt / 12
        for axis in range(6):
            covariance[9 + axis, 9 + axis] += dt * noise[2 + axis // 3] * noise[2 + axis // 3]

        position = add_scaled(add_scaled(position, dt, velocity), dt * dt / 2, force)
        velocity = add_scaled(velocity, dt, force)
        rotation = compose(rotation, step)
        _store(path, row + 1, position, rotation, velocity)
        path[row + 1, DURATION] = path[row, DURATION] + dt
