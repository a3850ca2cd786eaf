title: A fine-tuned ResNet-50 in fog and at night
config: kitti_r50_fog
methods:
  none: none
  clahe: clahe
  norm: norm
  actmad: {TTA.STAGES: [1, 2, 3, 4]}  # without the stem, which CD-Buffer does not train either
  cd_buffer: cd_buffer
  cd_buffer, literal: {TTA.METHOD: cd_buffer, TTA.CD_BUFFER.LITERAL: True}
  cd_buffer_light: cd_buffer_light
  auto: auto
conditions:
  fog 50 m: kitti_slim_val+fog=50
  night: {target: kitti_slim_val+night, methods: [none, clahe, norm, cd_buffer_light, auto]}
