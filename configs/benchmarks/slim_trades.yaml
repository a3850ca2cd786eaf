title: Cheaper forms of CD-Buffer on all four stages
config: kitti_slim_fog
methods:
  none: {TTA.LR: 0.0001}
  cd_buffer: cd_buffer
  1x1 adapters: {TTA.METHOD: cd_buffer, TTA.CD_BUFFER.ADAPTER: 1x1}
  low-rank adapters: &low_rank {TTA.METHOD: cd_buffer, TTA.CD_BUFFER.ADAPTER: low_rank}
  low-rank, every 2nd batch: {<<: *low_rank, TTA.UPDATE_EVERY: 2}
  low-rank, pausing: {<<: *low_rank, TTA.PAUSE_BATCHES: 1}
search:
  condition: kitti_slim_val+limit=208+fog=250
  rates: [0.003, 0.01]
  methods: [1x1 adapters, low-rank adapters, "low-rank, every 2nd batch", "low-rank, pausing"]
conditions:
  fog 150 m: kitti_slim_val+fog=150
