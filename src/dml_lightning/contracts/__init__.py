"""What a trade pays: contracts with a state, options, and functions of the path."""
