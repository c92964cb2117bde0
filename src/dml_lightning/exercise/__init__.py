"""Early exercise: the right, and the policy that is learned for it."""
