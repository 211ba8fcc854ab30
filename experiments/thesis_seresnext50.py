"""The thesis's SE-ResNeXt-50 stages."""

from thesis import Backbone, Stage, main

BACKBONE = Backbone(
    "SeResnext50Unet",
    localise=Stage(crop=512, batch=15, rate=1.5e-4, epochs=150),
    focal_weight=10,
    classify=Stage(crop=512, batch=16, rate=2e-4, epochs=20),
    class_weights=(0.1, 0.1, 0.3, 0.3, 0.2),
    tune_rate=1e-5,
    tune_epochs=2,
)

if __name__ == "__main__":
    main(BACKBONE)
