# Shared by the scripts beside it: builds what is missing, in .venv and .venv-ros, and enters it.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
core=${LSQ_VENV:-$root/.venv}
export PIP_DISABLE_PIP_VERSION_CHECK=1

say() { echo "lsq_ros: $*" >&2; }

# quietly COMMAND...: shows the command's output only if it fails.
quietly() {
  local output
  output=$("$@" 2>&1) || { tail -n 40 <<<"$output" >&2; return 1; }
}

# once STAMP INPUTS COMMAND...: runs the command unless it has succeeded for the same inputs.
once() {
  local stamp=$1 digest
  digest=$(cksum <<<"$2")
  shift 2
  [ "$(cat "$stamp" 2>/dev/null)" = "$digest" ] || { "$@" && echo "$digest" >"$stamp"; }
}

# apt_install PACKAGE...: installs those that are missing, and fails where it cannot or may not.
apt_install() {
  local package missing=() sudo=()
  for package; do
    dpkg-query -W -f '${Status}' "$package" 2>/dev/null | grep -q 'ok installed' || missing+=("$package")
  done
  [ ${#missing[@]} -gt 0 ] || return 0
  if [ -n "${LSQ_NO_APT:-}" ] || ! command -v apt-get >/dev/null; then
    say "not installing ${missing[*]}: apt is absent, or LSQ_NO_APT is set"
    return 1
  fi
  [ "$(id -u)" = 0 ] || sudo=(sudo)
  say "about to run: ${sudo[*]:+sudo }apt-get install ${missing[*]} (LSQ_NO_APT=1 forbids this)"
  quietly "${sudo[@]}" apt-get update || true # One dead source need not stop the install.
  quietly "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends "${missing[@]}"
}

need_compiler() {
  command -v g++ >/dev/null && command -v make >/dev/null || apt_install build-essential || return
  python3 -c 'import os, sysconfig; assert os.path.exists(sysconfig.get_path("include") + "/Python.h")' 2>/dev/null ||
    apt_install python3-dev
}

site_packages() { "$1/bin/python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))'; }

install_core() {
  say "installing the Python dependencies${1:+ with $1} in $core"
  command -v python3 >/dev/null && python3 -c 'import ensurepip' 2>/dev/null || apt_install python3-venv || return
  python3 -c 'import sys; sys.exit(sys.version_info < (3, 10) and "lsq_ros needs Python 3.10 or later")' || return
  # Ubuntu 22.04's pip is too old to build this package.
  [ -x "$core/bin/pip" ] || { python3 -m venv "$core" && quietly "$core/bin/python" -m pip install 'pip>=23'; } || return
  quietly "$core/bin/python" -m pip install -e "$root${1:+[$1]}"
}

install_cholmod() {
  say "installing CHOLMOD, an optional linear solver"
  need_compiler && apt_install libsuitesparse-dev libopenblas-dev && install_core cholmod ||
    say "carrying on without CHOLMOD; delete $core/.cholmod to try again"
}

# use_core [EXTRAS]: lsq_ros with no ROS.
use_core() {
  local inputs
  inputs=$root$(cat "$root/pyproject.toml")
  once "$core/.installed${1:+-$1}" "$inputs" install_core "${1:-}" || return
  once "$core/.cholmod" "$inputs" install_cholmod
  export PATH=$core/bin:$PATH
}

# The ROS environment sees the core's packages, so that both share one numba and its compiled functions.
create_ros_environment() {
  "$core/bin/python" -m venv --clear --without-pip "$@" "$ros" || return
  echo "import site; site.addsitedir('$(site_packages "$core")')" >"$(site_packages "$ros")/core.pth"
}

install_ros_wheels() {
  say "no ROS is sourced: installing wheels of ROS 2 Jazzy in $ros"
  need_compiler && { command -v cmake >/dev/null || apt_install cmake; } && create_ros_environment || return
  quietly "$ros/bin/python" -m pip install --no-compile -r "$root/scripts/ros-wheels.txt" || return
  "$ros/bin/python" "$root/scripts/complete_ros_wheels.py" "$ros/src"
}

build_package() {
  say "building the ROS package"
  quietly colcon --log-base "$ros/log" build --base-paths "$root" "$ros/src" --merge-install \
    --build-base "$ros/build" --install-base "$ros/install" --cmake-args -DBUILD_TESTING=OFF \
    "-DLSQ_ENVIRONMENT=$ros" "$@"
}

# use_ros: after use_core, adds the built package on the ROS that is sourced, or else on the wheels.
use_ros() {
  local cmake_arguments=() inputs
  inputs=$root$(cd "$root" && cat CMakeLists.txt package.xml resource/* msg/* srv/* && cat launch/*.py config/*.*)
  if [ -n "${ROS_DISTRO:-}" ]; then
    ros=$core-$ROS_DISTRO
    command -v colcon >/dev/null || apt_install python3-colcon-common-extensions || return
    once "$ros/.installed" "$core" create_ros_environment --system-site-packages || return
  else
    ros=$core-ros
    once "$ros/.installed" "$core$(cat "$root/scripts/ros-wheels.txt")" install_ros_wheels || return
    export PATH=$ros/bin:$PATH AMENT_PREFIX_PATH=$ros CMAKE_PREFIX_PATH=$ros
    cmake_arguments=("-DPython3_EXECUTABLE=$ros/bin/python")
  fi
  once "$ros/.built" "$inputs" build_package "${cmake_arguments[@]}" || return
  source "$ros/install/local_setup.sh"
  # The checkout comes before its installed copy, so that an edit needs no build.
  export PATH=$ros/bin:$PATH PYTHONPATH=$root:$PYTHONPATH
}
