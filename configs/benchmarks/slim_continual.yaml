title: Three rounds of 50, 75 and 150 m fog on the slim benchmark, without reset
config: kitti_slim_clear
overrides: {TTA.ROUNDS: 3, TTA.CLEAR_SET: kitti_slim_val}
methods:  # at the rates that the search in slim.yaml finds
  cd_buffer: {TTA.LR: 0.001}
  cd_buffer_light: {TTA.LR: 0.01}
  actmad: {TTA.LR: 0.001}
conditions:
  fog: [kitti_slim_val+fog=50, kitti_slim_val+fog=75, kitti_slim_val+fog=150]
