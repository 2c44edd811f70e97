"""A front-end wired to a back-end without ROS: replay and warm-up."""
