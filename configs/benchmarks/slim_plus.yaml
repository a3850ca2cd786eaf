title: What cd_buffer_plus gains, and from what
config: kitti_slim_clear
methods:
  cd_buffer_plus: cd_buffer_plus
  batch size 1: {TTA.METHOD: cd_buffer_plus, TTA.BATCH_SIZE: 1}
  50 clear images: {TTA.METHOD: cd_buffer_plus, TTA.SOURCE_IMAGES: 50}
  no clear images: {TTA.METHOD: cd_buffer_plus, DATASETS.TRAIN: []}
conditions:
  clear: kitti_slim_val
  night: kitti_slim_val+night
  noise: kitti_slim_val+noise_sigma=25
  fog 150 m: kitti_slim_val+fog=150
  fog 50 m: kitti_slim_val+fog=50
  blur: kitti_slim_val+blur_sigma=1.8
  rain: kitti_slim_val+rain=200
  snow: kitti_slim_val+snow=3
