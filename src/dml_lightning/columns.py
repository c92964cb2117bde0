"""The names of derivative columns, shared by label files and predictions."""


def delta_name(name: str) -> str:
    """The column of the derivative by one input."""
    return f"delta_{name}"


def gamma_name(first: str, second: str) -> str:
    """The column of the second derivative by two inputs.

    >>> gamma_name("spot", "spot"), gamma_name("spot_1", "spot_2")
    ('gamma_spot', 'gamma_spot_1_spot_2')
    """
    return f"gamma_{first}" if first == second else f"gamma_{first}_{second}"
