title: cd_buffer_plus without each of its parts
config: kitti_slim_clear
methods:
  cd_buffer_plus: cd_buffer_plus
  no tone curve: {TTA.METHOD: cd_buffer_plus, TTA.PLUS.TONE: False}
  no region map: {TTA.METHOD: cd_buffer_plus, TTA.PLUS.REGIONS: False}
  no spectrum filter: {TTA.METHOD: cd_buffer_plus, TTA.PLUS.SPECTRUM: False}
  no channel correction: {TTA.METHOD: cd_buffer_plus, TTA.PLUS.CHANNELS: False}
  no gate: {TTA.METHOD: cd_buffer_plus, TTA.PLUS.GATE: False}
  no gate, no shrinkage: {TTA.METHOD: cd_buffer_plus, TTA.PLUS.GATE: False, TTA.PLUS.CAUTION: 0}
conditions:
  noise:
    target: kitti_slim_val+noise_sigma=25
    methods: &parts
      [cd_buffer_plus, no tone curve, no region map, no spectrum filter, no channel correction]
  night: {target: kitti_slim_val+night, methods: *parts}
  fog 150 m: {target: kitti_slim_val+fog=150, methods: *parts}
  blur: {target: kitti_slim_val+blur_sigma=1.8, methods: [cd_buffer_plus, no spectrum filter, no channel correction]}
  clear: {target: kitti_slim_val, methods: [cd_buffer_plus, no gate, "no gate, no shrinkage"]}
