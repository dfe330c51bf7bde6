"""Other ways to learn a policy, with the same network and the same days."""
