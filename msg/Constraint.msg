# A measurement between two keyframes, or of one in the map frame.

# The target as seen from the source.
uint8 KIND_ODOMETRY=0
uint8 KIND_LOOP=1
# The target's pose in the map frame; the source is ignored.
uint8 KIND_PRIOR=2
# The target's position in the map frame; the source and the orientation are ignored.
uint8 KIND_POSITION=3
# The target's attitude in any level frame. It levels a 3D map, and says nothing of position or heading.
uint8 KIND_GRAVITY=4

builtin_interfaces/Time stamp
# The robot that was measured, as in Keyframe.
string robot

# A back-end applies each (sender, sequence) once. Draw the sender at random at every start, as a
# trajectory's id is, and count from 0 without gaps. Sender 0 asks the back-end to number the message.
uint64 sender
uint64 sequence

uint8 kind
uint64 source
uint64 target
geometry_msgs/Pose measurement

# The inverse covariance, row by row, of a perturbation in the target's own frame: 6x6 over
# (x, y, z, rx, ry, rz), or 3x3 over (x, y, rz) for a planar graph. For KIND_POSITION it is in the
# map frame: 3x3 over (x, y, z), or 2x2 over (x, y).
float64[] information
