title: Each buffer's part at each fog level
seeds: [0, 1, 2]
overrides: {TTA.SHUFFLE: True}
methods:
  without subtractive: {TTA.METHOD: cd_buffer, TTA.CD_BUFFER.SUBTRACTIVE: False}
  without additive: {TTA.METHOD: cd_buffer, TTA.CD_BUFFER.ADDITIVE: False}
  both: cd_buffer
conditions:
  fog 30 m: {config: kitti_fog_30m, series: KITTI visibility (m), severity: 30}
  fog 50 m: {config: kitti_fog_50m, series: KITTI visibility (m), severity: 50}
  fog 75 m: {config: kitti_fog_75m, series: KITTI visibility (m), severity: 75}
  fog 150 m: {config: kitti_fog_150m, series: KITTI visibility (m), severity: 150}
