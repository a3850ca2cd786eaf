title: A fine-tuned ResNet-50 in rendered weather
config: kitti_r50_fog
methods:
  none: {TTA.ROUNDS: 1}  # this and the next two have no memory
  clahe: {TTA.ROUNDS: 1}
  norm: {TTA.ROUNDS: 1}
  actmad: {TTA.STAGES: [1, 2, 3, 4]}  # without the stem
  cd_buffer: cd_buffer
  cd_buffer, literal: {TTA.METHOD: cd_buffer, TTA.CD_BUFFER.LITERAL: True}
  cd_buffer_light: cd_buffer_light
  auto: auto
conditions:
  fog 50 m: kitti_slim_val+fog=50
  changing fog: {target: kitti_slim_val+limit=208+drifting_fog=50, methods: [none, cd_buffer]}
  rain: {target: kitti_slim_val+limit=208+rain=200, methods: [none, cd_buffer]}
  night: {target: kitti_slim_val+limit=208+night, methods: [none, cd_buffer]}
  clear: {target: kitti_slim_val+limit=208, control: true, methods: [none, cd_buffer]}
