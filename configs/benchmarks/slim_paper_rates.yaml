# A rate that slim.yaml finds in fog can be too high elsewhere.
title: ActMAD and CD-Buffer at the paper's rates on the slim benchmark
config: kitti_slim_clear
overrides: {TTA.CD_BUFFER.LITERAL: True}
methods: [none, actmad, cd_buffer]
conditions:
  fog 150 m: kitti_slim_val+fog=150
  fog 50 m: kitti_slim_val+fog=50
  rain: kitti_slim_val+rain=200
  noise: kitti_slim_val+noise_sigma=25
  night: {target: kitti_slim_val+night, seeds: [0, 1, 2]}
  clear: kitti_slim_val
