# The paper's five columns and the contrast buffer, in other fog than that of r50.yaml.
title: What each part of CD-Buffer adds on a ResNet-50
config: kitti_r50_fog
overrides: {TTA.ROUNDS: 1}
methods:
  none: none
  everything: cd_buffer
  no mask loss: {TTA.METHOD: cd_buffer, TTA.CD_BUFFER.MASK_LOSS: False}
  no norm training: {TTA.METHOD: cd_buffer, TTA.CD_BUFFER.NORM_AFFINE: False}
  no subtractive buffer: {TTA.METHOD: cd_buffer, TTA.CD_BUFFER.SUBTRACTIVE: False}
  no additive buffers: {TTA.METHOD: cd_buffer, TTA.CD_BUFFER.ADDITIVE: False}
  no gradient scaling: {TTA.METHOD: cd_buffer, TTA.CD_BUFFER.GRADIENT_SCALING: False}
  no contrast buffer: {TTA.METHOD: cd_buffer, TTA.CD_BUFFER.CONTRAST: False}
conditions:
  fog 75 m: kitti_slim_val+limit=208+fog=75
