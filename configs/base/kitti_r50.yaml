# A full ResNet-50 under small heads, for KITTI at half size. The trunk is laid out as torchvision's.
_BASE_: kitti_slim.yaml
MODEL:
  PIXEL_MEAN: [123.675, 116.28, 103.53]
  PIXEL_STD: [58.395, 57.12, 57.375]
  BACKBONE: {FREEZE_AT: 2}
  RESNETS: {NORM: FrozenBN, STEM_OUT_CHANNELS: 64, WIDTH_PER_GROUP: 64, RES2_OUT_CHANNELS: 256}
  FPN: {OUT_CHANNELS: 64, NORM: GN}
INPUT: {FORMAT: RGB}
