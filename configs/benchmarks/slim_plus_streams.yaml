title: cd_buffer_plus on repeated frames and on a long, changing stream
config: kitti_slim_clear
methods: [none, cd_buffer_plus]
conditions:
  clear, each frame 30 times: {target: kitti_slim_val+limit=20+repeat=30, overrides: {TTA.BATCH_SIZE: 1}}
  fog, each frame 30 times: {target: kitti_slim_val+limit=20+repeat=30+fog=150, overrides: {TTA.BATCH_SIZE: 1}}
  ten rounds:
    target: [kitti_slim_val+fog=150, kitti_slim_val+night, kitti_slim_val]
    overrides: {TTA.ROUNDS: 10}
    methods: [cd_buffer_plus]
