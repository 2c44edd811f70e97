// PCL on two clouds: one estimate from known pairs, or the whole of point-to-point ICP.
// Usage: pcl_peer svd|lm, or pcl_peer icp VOXEL_METRES MAX_DISTANCE_METRES
#include <pcl/filters/voxel_grid.h>
#include <pcl/point_types.h>
#include <pcl/registration/icp.h>
#include <pcl/registration/transformation_estimation_lm.h>
#include <pcl/registration/transformation_estimation_svd.h>

#include "exchange.h"

using Point = pcl::PointXYZ;
using Cloud = pcl::PointCloud<Point>;

Cloud::Ptr read_cloud() {
  const Numbers numbers = read_array();
  Cloud::Ptr cloud(new Cloud);
  for (size_t at = 0; at < numbers.size(); at += 3)
      cloud->push_back(Point(numbers[at], numbers[at + 1], numbers[at + 2]));
  return cloud;
}

Cloud::Ptr downsampled(const Cloud::Ptr& cloud, float voxel) {
  pcl::VoxelGrid<Point> grid;
  Cloud::Ptr result(new Cloud);
  grid.setLeafSize(voxel, voxel, voxel);
  grid.setInputCloud(cloud);
  grid.filter(*result);
  return result;
}

int main(int count, char** arguments) {
  if (count < 2) return 2;
  const std::string method = arguments[1];
  const Cloud::Ptr fixed = read_cloud(), moving = read_cloud();
  answer([&](Numbers& output) {
    Eigen::Matrix4f T_fixed_moving;
    const double seconds = seconds_of([&] {
      using namespace pcl::registration;
      if (method == "svd")
          TransformationEstimationSVD<Point, Point>().estimateRigidTransformation(*moving, *fixed, T_fixed_moving);
      if (method == "lm")
          TransformationEstimationLM<Point, Point>().estimateRigidTransformation(*moving, *fixed, T_fixed_moving);
      if (method == "icp") {
        pcl::IterativeClosestPoint<Point, Point> icp;
        Cloud aligned;
        icp.setInputTarget(downsampled(fixed, std::atof(arguments[2])));
        icp.setInputSource(downsampled(moving, std::atof(arguments[2])));
        icp.setMaxCorrespondenceDistance(std::atof(arguments[3]));
        icp.setMaximumIterations(100);
        icp.setTransformationEpsilon(1e-6);  // Squared: it ends on a step below a millimetre.
        icp.align(aligned);
        T_fixed_moving = icp.getFinalTransformation();
      }
    });
    const Eigen::Matrix4d by_rows = T_fixed_moving.transpose().cast<double>();
    output.assign(by_rows.data(), by_rows.data() + 16);
    return seconds;
  });
}
