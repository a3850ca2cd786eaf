# One change at a time, on a short stream in other fog than that of r50.yaml.
title: What CD-Buffer needs on a ResNet-50
config: kitti_r50_fog
overrides: {TTA.LR: 0.001, TTA.BATCH_SIZE: 4}
methods:
  none: none
  Light: cd_buffer_light
  rate 1e-4: {TTA.METHOD: cd_buffer_light, TTA.LR: 0.0001}
  moments per channel: {TTA.METHOD: cd_buffer_light, TTA.CD_BUFFER.MOMENTS: channel}
  no mask: {TTA.METHOD: cd_buffer_light, TTA.CD_BUFFER.SUBTRACTIVE: False}
  no mask, rate 1e-2: {TTA.METHOD: cd_buffer_light, TTA.CD_BUFFER.SUBTRACTIVE: False, TTA.LR: 0.01}
  batches of 16, three rounds: {TTA.METHOD: cd_buffer_light, TTA.BATCH_SIZE: 16, TTA.ROUNDS: 3}
  all stages: {TTA.METHOD: cd_buffer, TTA.CD_BUFFER.ADAPTER: low_rank, TTA.BATCH_SIZE: 16}
  moments matched directly:  # by formula, with no learning
    {TTA.METHOD: cd_buffer_plus, TTA.PLUS.TONE: False, TTA.PLUS.REGIONS: False, TTA.PLUS.SPECTRUM: False}
conditions:
  fog 75 m: kitti_slim_val+limit=160+fog=75
  clear: {target: kitti_slim_val+limit=160, control: true, methods: [none, Light]}
