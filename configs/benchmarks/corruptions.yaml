title: Corruptions other than weather on KITTI
seeds: [0, 1, 2]
overrides: {TTA.SHUFFLE: True}
methods: [none, buffer_tta, pruning_tta, actmad, whw, cd_buffer]
conditions:
  Gaussian noise: {config: kitti_gaussian_noise}
  JPEG: {config: kitti_jpeg}
  motion blur: {config: kitti_motion_blur}
  defocus blur: {config: kitti_defocus_blur}
