"""Deciding while time runs: the controller, rules, re-planning and sharing out."""
