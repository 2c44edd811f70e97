cmake_minimum_required(VERSION 3.16)
project(lsq_ros)

set(message_packages builtin_interfaces geometry_msgs sensor_msgs std_msgs)
foreach(package ament_cmake ament_cmake_python rosidl_default_generators ${message_packages})
  find_package(${package} REQUIRED)
endforeach()

file(GLOB interfaces CONFIGURE_DEPENDS RELATIVE ${CMAKE_CURRENT_SOURCE_DIR} msg/*.msg srv/*.srv)
rosidl_generate_interfaces(${PROJECT_NAME} ${interfaces} DEPENDENCIES ${message_packages})

# The wheels of ROS export NumPy's headers, which CMake refuses when they are in a .venv inside the checkout.
set(bindings ${PROJECT_NAME}__rosidl_generator_py)
if(TARGET ${bindings})
  get_target_property(headers ${bindings} INTERFACE_INCLUDE_DIRECTORIES)
  if(headers)
    list(TRANSFORM headers REPLACE "^/.*" "$<BUILD_INTERFACE:\\0>")
    set_property(TARGET ${bindings} PROPERTY INTERFACE_INCLUDE_DIRECTORIES ${headers})
  endif()
endif()

# The generated messages already claim the Python package, so the code is installed into it.
install(DIRECTORY lsq_ros/ DESTINATION ${PYTHON_INSTALL_DIR}/${PROJECT_NAME} PATTERN __pycache__ EXCLUDE)
install(DIRECTORY config launch DESTINATION share/${PROJECT_NAME} PATTERN __pycache__ EXCLUDE)

# The executables switch to this Python environment if it exists, so that no shell has to activate it.
set(LSQ_ENVIRONMENT ${CMAKE_CURRENT_SOURCE_DIR}/.venv-robot CACHE PATH "The environment that scripts/install makes")

function(install_executable name module)
  configure_file(resource/executable.py.in ${CMAKE_CURRENT_BINARY_DIR}/bin/${name} @ONLY)
  install(PROGRAMS ${CMAKE_CURRENT_BINARY_DIR}/bin/${name} DESTINATION lib/${PROJECT_NAME})
endfunction()
install_executable(lsq lsq_ros.cli.app)
install_executable(lsq_frontend lsq_ros.nodes.frontend.node)
install_executable(lsq_backend lsq_ros.nodes.backend.node)
install_executable(lsq_slam lsq_ros.nodes.slam)
install_executable(lsq_simulator lsq_ros.nodes.tools.simulator)
install_executable(lsq_launch_settings lsq_ros.nodes.tools.launch_settings)
install(PROGRAMS ${CMAKE_CURRENT_BINARY_DIR}/bin/lsq DESTINATION bin)

ament_export_dependencies(rosidl_default_runtime)
ament_package()

# rosidl installs an empty __init__.py, on Rolling as late as in ament_package(). Ours must come after it.
install(FILES lsq_ros/__init__.py DESTINATION ${PYTHON_INSTALL_DIR}/${PROJECT_NAME})
