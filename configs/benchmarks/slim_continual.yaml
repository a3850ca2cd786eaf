title: Three rounds of 50, 75 and 150 m fog on the slim benchmark, without reset
config: kitti_slim_clear
overrides: {TTA.ROUNDS: 3, TTA.CLEAR_SET: kitti_slim_val}
methods:  # at the rates that the search in slim.yaml finds
  none: {TTA.ROUNDS: 1}  # this and norm have no memory
  norm: {TTA.ROUNDS: 1}
  buffer_tta: {TTA.LR: 0.00001}
  pruning_tta: {TTA.LR: 0.001}
  actmad: {TTA.LR: 0.001}
  actmad without stem: {TTA.METHOD: actmad, TTA.STAGES: [1, 2, 3, 4], TTA.LR: 0.001}
  whw: {TTA.LR: 0.01}
  cd_buffer_light: cd_buffer_light
  cd_buffer: cd_buffer
  cd_buffer_plus: cd_buffer_plus
  # Nine streams are about as many steps as one of the paper's, so its rate may suit them better.
  actmad, paper's rate: actmad
  cd_buffer, literal: {TTA.METHOD: cd_buffer, TTA.CD_BUFFER.LITERAL: True}
conditions:
  fog: [kitti_slim_val+fog=50, kitti_slim_val+fog=75, kitti_slim_val+fog=150]
