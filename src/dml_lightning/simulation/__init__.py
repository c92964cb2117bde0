"""A model's paths along a contract's dates, and the cash that they pay."""
