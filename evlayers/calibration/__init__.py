"""From a config and a site's history to trained layers, their evaluation and their plans."""
