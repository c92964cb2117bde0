"""Data modules, the loss and the optimisers: the only home of Lightning."""
