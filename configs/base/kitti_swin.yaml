# The KITTI detector with Swin-T in place of ResNet-50.
_BASE_: kitti.yaml
MODEL:
  WEIGHTS: output/kitti_swin_src/model_final.pth
  BACKBONE: {NAME: build_swin_fpn_backbone}
