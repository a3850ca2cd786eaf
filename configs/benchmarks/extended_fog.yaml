title: The thickest and the thinnest KITTI fog
seeds: [0, 1, 2]
overrides: {TTA.SHUFFLE: True}
methods: [none, buffer_tta, pruning_tta, parallel, actmad, whw, cd_buffer]
conditions:
  fog 30 m: {config: kitti_fog_30m, series: KITTI visibility (m), severity: 30}
  fog 375 m: {config: kitti_fog_375m, series: KITTI visibility (m), severity: 375}
  fog 750 m: {config: kitti_fog_750m, series: KITTI visibility (m), severity: 750}
