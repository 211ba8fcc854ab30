# The bundled model's second stage. Its card gives the commands.
format_version: 1
extends: damage
seed: 1
optimizer: {lr: 1.2e-3}
schedule: {warmup: 0.02, hold: 0.1}
train: {minutes: 35, validate_every: 100}
inference: {int8: true}
notes:
  name: metadamagenet's bundled damage model
  licence: CC BY-NC-SA 4.0, trained on xBD
  limits:
    - It learned from only 256 image pairs of 11 disasters, on Maxar satellite imagery of about 0.5 m.
    - It is unproven on other sensors, regions and kinds of disaster, and does markedly worse on a disaster that it has not seen.
    - Minor damage is its weakest grade, often confused with no damage and with major damage.
    - Neighbours sway the choice among no, minor and major damage, so a lone damaged building in a sound street can be graded too low.
    - It misses some buildings, above all small ones and those under trees, and may join houses that touch.
    - It sees roofs and their surroundings. Damage to walls or interiors, as in most earthquakes, does not show from above.
    - Its confidence was calibrated on disasters that it was trained on, and is too high elsewhere.
