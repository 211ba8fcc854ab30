"""The thesis's DPN-92 stages."""

from thesis import Backbone, Stage, main

BACKBONE = Backbone(
    "Dpn92Unet",
    localise=Stage(crop=512, batch=10, rate=1.5e-4, epochs=100),
    focal_weight=6,
    classify=Stage(crop=512, batch=12, rate=2e-4, epochs=10),
    class_weights=(0.1, 0.1, 0.5, 0.3, 0.2),
    tune_rate=8e-6,
    tune_epochs=1,
)

if __name__ == "__main__":
    main(BACKBONE)
