title: Every method on the slim benchmark
config: kitti_slim_clear
methods:
  none: none
  norm: norm
  dua: dua
  tent: tent
  buffer_tta: buffer_tta
  pruning_tta: pruning_tta
  parallel: parallel
  actmad: actmad
  actmad without stem: {TTA.METHOD: actmad, TTA.STAGES: [1, 2, 3, 4]}
  whw: whw
  cd_buffer_light: cd_buffer_light
  cd_buffer: cd_buffer
  cd_buffer, literal: {TTA.METHOD: cd_buffer, TTA.CD_BUFFER.LITERAL: True}
  cd_buffer_plus: cd_buffer_plus
search:
  condition: kitti_slim_val+fog=250  # as long as the table's streams: the best rate falls with the length
  rates: [0.00001, 0.0001, 0.001, 0.01, 0.1]
  methods: [tent, buffer_tta, pruning_tta, parallel, actmad, actmad without stem, whw, "cd_buffer, literal"]
conditions:
  fog 150 m: {target: kitti_slim_val+fog=150, series: fog visibility (m), severity: 150}
  fog 50 m: {target: kitti_slim_val+fog=50, series: fog visibility (m), severity: 50}
  rain: kitti_slim_val+rain=200
  noise: kitti_slim_val+noise_sigma=25
  night: {target: kitti_slim_val+night, seeds: [0, 1, 2]}
  clear: kitti_slim_val
