"""From labels to what the network fits: scaling, principal components and sample weights."""
