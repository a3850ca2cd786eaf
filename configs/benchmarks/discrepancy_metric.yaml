title: The discrepancy's metric
seeds: [0, 1, 2]
overrides: {TTA.SHUFFLE: True}
methods:
  L1: {TTA.METHOD: cd_buffer, TTA.CD_BUFFER.METRIC: l1}
  L2: {TTA.METHOD: cd_buffer, TTA.CD_BUFFER.METRIC: l2}
  cosine: {TTA.METHOD: cd_buffer, TTA.CD_BUFFER.METRIC: cosine}
conditions:  # the paper names none; its scores are nearest to those in this rain
  rain 200 mm: {config: kitti_rain_200mm}
