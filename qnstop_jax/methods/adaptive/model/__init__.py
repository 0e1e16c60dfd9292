"""The search that pays one evaluation a step, from a model of the remembered points."""
