"""The model classes: they check options, choose an estimator and wrap its fit."""
