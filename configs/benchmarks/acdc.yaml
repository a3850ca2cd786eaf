title: Cityscapes to ACDC
seeds: [0, 1, 2]
overrides: {TTA.SHUFFLE: True}
methods: [none, buffer_tta, pruning_tta, actmad, whw, cd_buffer, cd_buffer_light]
conditions:
  fog: {config: acdc_fog}
  snow: {config: acdc_snow}
  rain: {config: acdc_rain}
  night: {config: acdc_night}
