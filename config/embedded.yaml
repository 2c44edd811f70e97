# A Jetson or a Raspberry Pi. It goes on top of the sensor's preset.
# Written from lsq_ros/config/presets.py; tune a copy.
/**:
  ros__parameters:
    # The most threads that a process computes on; 0 is one a core.
    threads: 1
    frontend:
      # The most points of a scan that are registered; 0 chooses by sensor.
      max_points: 1200
    backend:
      # The cache of keyframe clouds, in MB; the rest are read from the store.
      cache_megabytes: 16
    map:
      # A point map with more points is drawn with larger voxels.
      max_points: 300000
      # A grid with more cells is drawn with larger ones.
      max_cells: 4000000
    ros:
      # A named preset, such as embedded, applied over the sensor's defaults.
      preset: "embedded"
      # Launch both nodes in one process, which needs less memory.
      single_process: true
      # The size of the front-end's resend buffer, in MB.
      outbox_megabytes: 24.0
      # The minimum time between maps, paths or markers, in seconds.
      map_period: 5.0
