"""Uncertainty sets: modules that say what prices, stays and needs a plan must withstand."""
