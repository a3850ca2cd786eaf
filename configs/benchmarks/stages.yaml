title: CD-Buffer in a single stage
seeds: [0, 1, 2]
overrides: {TTA.SHUFFLE: True}
methods:
  all stages: cd_buffer
  stage 4: {TTA.METHOD: cd_buffer, TTA.STAGES: [4]}
  stage 3: {TTA.METHOD: cd_buffer, TTA.STAGES: [3]}
  stage 2: {TTA.METHOD: cd_buffer, TTA.STAGES: [2]}
  stage 1 (Light): cd_buffer_light
conditions:
  fog 50 m: {config: kitti_fog_50m, series: KITTI visibility (m), severity: 50}
  fog 75 m: {config: kitti_fog_75m, series: KITTI visibility (m), severity: 75}
  fog 150 m: {config: kitti_fog_150m, series: KITTI visibility (m), severity: 150}
  rain 200 mm: {config: kitti_rain_200mm, series: KITTI rain (mm/h), severity: 200}
  rain 100 mm: {config: kitti_rain_100mm, series: KITTI rain (mm/h), severity: 100}
  rain 75 mm: {config: kitti_rain_75mm, series: KITTI rain (mm/h), severity: 75}
  Cityscapes 0.02: {config: foggy_cityscapes_0.02, series: Cityscapes fog (1/m), severity: 0.02}
  Cityscapes 0.01: {config: foggy_cityscapes_0.01, series: Cityscapes fog (1/m), severity: 0.01}
