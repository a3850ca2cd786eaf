# CD-Buffer Light, which adapts the first stage only. The same key makes any other target config light.
_BASE_: kitti_fog_50m.yaml
TTA: {METHOD: cd_buffer_light}
OUTPUT_DIR: output/kitti_fog_50m_light
