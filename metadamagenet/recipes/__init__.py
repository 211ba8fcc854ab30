"""YAML recipes, and the runs built from them."""

from metadamagenet.recipes.loading import builtin_recipes, load_recipe
from metadamagenet.recipes.parts import LOSSES, TRANSFORMS
from metadamagenet.recipes.schema import Recipe
from metadamagenet.recipes.training import Run, train

__all__ = ["LOSSES", "TRANSFORMS", "Recipe", "Run", "builtin_recipes", "load_recipe", "train"]
