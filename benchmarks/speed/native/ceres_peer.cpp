// Ceres on a pose graph, with g2o's errors, or on a BAL problem. Derivatives are automatic, as in Ceres's examples.
// Usage: ceres_peer se2|se3|bal LINEAR_SOLVER SPARSE_LIBRARY INITIAL_RADIUS THREADS
#include <ceres/ceres.h>
#include <ceres/rotation.h>

#include "exchange.h"

template <int N>
using Root = Eigen::Matrix<double, N, N, Eigen::RowMajor>;

// A row is the measured pose, then the square root of the information.
struct Between2 {
  const double* row;

  template <typename T>
  bool operator()(const T* a, const T* b, T* residual) const {
    const T cosine = cos(a[2] + row[2]), sine = sin(a[2] + row[2]);
    const T dx = b[0] - a[0], dy = b[1] - a[1], turn = b[2] - a[2] - row[2];
    const double c = std::cos(row[2]), s = std::sin(row[2]);
    const Eigen::Matrix<T, 3, 1> error(cosine * dx + sine * dy - (c * row[0] + s * row[1]),
                                       cosine * dy - sine * dx - (c * row[1] - s * row[0]),
                                       turn - 2 * M_PI * floor((turn + M_PI) / (2 * M_PI)));
    Eigen::Map<Eigen::Matrix<T, 3, 1>>{residual} = Eigen::Map<const Root<3>>(row + 3) * error;
    return true;
  }
};

struct Between3 {
  const double* row;

  template <typename T>
  bool operator()(const T* a, const T* b, T* residual) const {
    using Vector = Eigen::Matrix<T, 3, 1>;
    const Eigen::Quaternion<T> undo_a = Eigen::Quaternion<T>(a + 3).conjugate();
    const Eigen::Quaternion<T> undo_z = Eigen::Quaterniond(row + 3).conjugate().cast<T>();
    const Eigen::Quaternion<T> turn = undo_z * undo_a * Eigen::Quaternion<T>(b + 3);
    Eigen::Matrix<T, 6, 1> error;
    error << undo_z * (undo_a * (Vector(b) - Vector(a)) - Eigen::Vector3d(row)),
        turn.vec() * (turn.w() < 0.0 ? -2.0 : 2.0);
    Eigen::Map<Eigen::Matrix<T, 6, 1>>{residual} = Eigen::Map<const Root<6>>(row + 7) * error;
    return true;
  }
};

// BAL's camera: a rotation vector, a translation, the focal length, k1 and k2.
struct Projection {
  const double* pixel;

  template <typename T>
  bool operator()(const T* camera, const T* point, T* residual) const {
    T seen[3];
    ceres::AngleAxisRotatePoint(camera, point, seen);
    const T x = -(seen[0] + camera[3]) / (seen[2] + camera[5]), y = -(seen[1] + camera[4]) / (seen[2] + camera[5]);
    const T r2 = x * x + y * y;
    const T scale = camera[6] * (1.0 + r2 * (camera[7] + camera[8] * r2));
    residual[0] = scale * x - pixel[0];
    residual[1] = scale * y - pixel[1];
    return true;
  }
};

// Each edge has the places of its two variables in `values`, and a row of numbers.
template <typename Error, int Rows, int First, int Second>
void add_edges(ceres::Problem& problem, Numbers& values, const Numbers& places, const Numbers& rows) {
  const size_t count = places.size() / 2;
  for (size_t edge = 0; edge < count; ++edge) {
    auto* cost =
        new ceres::AutoDiffCostFunction<Error, Rows, First, Second>(new Error{&rows[edge * (rows.size() / count)]});
    problem.AddResidualBlock(cost, nullptr, &values[places[2 * edge]], &values[places[2 * edge + 1]]);
  }
}

int main(int count, char** arguments) {
  if (count != 6) return 2;
  const std::string kind = arguments[1];
  const Numbers start = read_array(), places = read_array(), rows = read_array();
  answer([&](Numbers& values) {
    values = start;
    ceres::Problem problem;
    ceres::Solver::Options options;
    ceres::StringToLinearSolverType(arguments[2], &options.linear_solver_type);
    ceres::StringToSparseLinearAlgebraLibraryType(arguments[3], &options.sparse_linear_algebra_library_type);
    options.initial_trust_region_radius = std::atof(arguments[4]);
    options.num_threads = std::atoi(arguments[5]);
    options.function_tolerance = 1e-5;  // As for all other contenders.
    options.max_num_iterations = 100;
    options.logging_type = ceres::SILENT;
    if (kind == "se2") add_edges<Between2, 3, 3, 3>(problem, values, places, rows);
    if (kind == "se3") {
      add_edges<Between3, 6, 7, 7>(problem, values, places, rows);
      auto* manifold = new ceres::ProductManifold<ceres::EuclideanManifold<3>, ceres::EigenQuaternionManifold>;
      for (size_t place = 0; place < values.size(); place += 7) problem.SetManifold(&values[place], manifold);
    }
    if (kind == "bal") {
      add_edges<Projection, 2, 9, 3>(problem, values, places, rows);
      options.preconditioner_type = ceres::SCHUR_JACOBI;
      options.linear_solver_ordering = std::make_shared<ceres::ParameterBlockOrdering>();
      for (size_t end = 0; end < places.size(); ++end) {
        options.linear_solver_ordering->AddElementToGroup(&values[places[end]], end % 2 ? 0 : 1);  // Points first.
      }
    } else {
      problem.SetParameterBlockConstant(values.data());
    }
    ceres::Solver::Summary summary;
    return seconds_of([&] { ceres::Solve(options, &problem, &summary); });
  });
}
