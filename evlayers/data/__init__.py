"""From a site's logs to days: readers, forecasts and a generator."""
