# Photographs of real weather. docs/benchmarks.md tells how to get them and how to run a detector of your own.
title: Real weather
folders:
  data: ../shared/data/real
  models: ../shared/models
detectors:
  bdd_slim:  # has seen clear days only
    config: $models/bdd_slim.yaml
    overrides: {MODEL.WEIGHTS: $models/bdd_slim.pth, MODEL.CLASS_NAMES: [car, person, truck]}
  yolov5n:  # pretrained on COCO
    model: $models/yolov5n.py:build
overrides:
  DATASETS.TRAIN: [$data/bdd_clear+limit=100]
  TTA.BATCH_SIZE: 1
methods:
  none: none
  clahe: clahe
  norm: {TTA.BATCH_SIZE: 16}
  mean_teacher: {detectors: [bdd_slim]}  # it needs Detectron2's training losses
  cd_buffer: {TTA.BATCH_SIZE: 16}
  cd_buffer_plus: cd_buffer_plus
  auto: auto
  auto, no clear images: {TTA.METHOD: auto, DATASETS.TRAIN: []}
  auto_thorough: auto_thorough
conditions:
  day: {target: $data/bdd_day, control: true}
  night: $data/bdd_night
  fog: $data/dawn_fog
  rain: $data/dawn_rain
  snow: $data/dawn_snow
