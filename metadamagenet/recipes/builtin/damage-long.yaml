# A long second stage for a `damage` run. Set start_from to it.
format_version: 1
extends: damage
seed: 1
# A long run on few tiles learns them by heart, so all that disturbs it is stronger than in `damage`.
model: {dropout: 0.15}
data: {batch_size: 8, crop: 256, class_shares: [0.14, 0.36, 0.22, 0.14, 0.14]}
augment:
  - {name: PostShift, fraction: 0.015, p: 0.5}
  - {name: VFlip, p: 0.5}
  - {name: Rotate90}
  - {name: RotateAndScale, center_y: [0.5, 0.5], center_x: [0.5, 0.5], angle: [-45, 45], scale: [1, 1], p: 0.6}
  - {name: BestCrop, samples: 1, dsize: 192, size_range: [0.6, 0.94]}
  - &brightness {name: Brightness, amount: [0.75, 1.25], p: 0.7, only_on: img_pre}
  - &tint {name: RGBShift, amount: [-0.05, 0.05], p: 0.6, only_on: img_pre}
  - &tone
    only_on: img_pre
    one_of:
      - {name: Contrast, amount: [0.7, 1.3], p: 0.35}
      - {name: Saturation, amount: [0.6, 1.4], p: 0.35}
  - &texture
    only_on: img_pre
    one_of:
      - {name: Blur, p: 0.12}
      - {name: Sharpen, p: 0.18}
      - {name: GaussianNoise, p: 0.2}
  - {<<: *brightness, only_on: img_post}
  - {<<: *tint, only_on: img_post}
  - {<<: *tone, only_on: img_post}
  - {<<: *texture, only_on: img_post}
optimizer: {lr: 1.2e-3, weight_decay: 0.06}
schedule: {warmup: 0.01, hold: 0.2}
train: {epochs: 13, minutes: null, average: 0.998, validate_every: 100}
