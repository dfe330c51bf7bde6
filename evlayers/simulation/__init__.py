"""What happens on a site: the replay, what can be observed, the bill, and hindsight."""
