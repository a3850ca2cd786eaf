title: Swin-T in KITTI rain
seeds: [0, 1, 2]
overrides: {TTA.SHUFFLE: True}
methods: [none, actmad, whw, cd_buffer]
conditions:
  rain 200 mm: {config: kitti_swin_rain_200mm, series: KITTI rain (mm/h), severity: 200}
  rain 100 mm: {config: kitti_swin_rain_100mm, series: KITTI rain (mm/h), severity: 100}
  rain 75 mm: {config: kitti_swin_rain_75mm, series: KITTI rain (mm/h), severity: 75}
