# The compact damage model. It trains usefully on a CPU, and needs no download.
format_version: 1
task: damage
model:
  name: damage-net
  encoder: tf_efficientnet_lite0
  pretrained_backbone: true
  frozen_stages: 2 # the two finest stages cost a third of a step, and gain less than more steps do
data:
  batch_size: 10
  crop: 200 # wider than the model's crop, to leave room for turning and scaling
  crops_per_epoch: 6000
  class_shares: [0.12, 0.35, 0.25, 0.14, 0.14]
  unclassified: ignore
  calibration: 0.1
augment:
  - {name: PostShift, fraction: 0.02, p: 0.5}
  - {name: VFlip, p: 0.5}
  - {name: Rotate90}
  - {name: RotateAndScale, center_y: [0.5, 0.5], center_x: [0.5, 0.5], angle: [-45, 45], scale: [1, 1], p: 0.3}
  - {name: BestCrop, samples: 1, dsize: 160, size_range: [0.68, 0.95]}
  # The dates differ in light and sensor, so each draws its own changes.
  - &brightness {name: Brightness, amount: [0.8, 1.2], p: 0.5, only_on: img_pre}
  - &tint {name: RGBShift, amount: [-0.04, 0.04], p: 0.5, only_on: img_pre}
  - &tone
    only_on: img_pre
    one_of:
      - {name: Contrast, amount: [0.75, 1.25], p: 0.25}
      - {name: Saturation, amount: [0.7, 1.3], p: 0.25}
  # Changes of fine texture keep the model from learning one kind of compression.
  - &texture
    only_on: img_pre
    one_of:
      - {name: Blur, p: 0.1}
      - {name: Sharpen, p: 0.15}
      - {name: GaussianNoise, p: 0.2}
  - {<<: *brightness, only_on: img_post}
  - {<<: *tint, only_on: img_post}
  - {<<: *tone, only_on: img_post}
  - {<<: *texture, only_on: img_post}
loss:
  - {name: BuildingDamageLoss, grade_weights: [1, 1.3, 0.8, 1]}
optimizer: {name: muon, lr: 1.5e-3, weight_decay: 0.02, encoder_lr_factor: 0.5}
train: {minutes: 30, clip_grad_norm: 2, average: 0.995, validate_every: 20}
inference: {margin: 64, min_area: 48, min_certainty: 0.6, neighbour_share: 0.5}
