"""Sizes rounded up to a few values, so that similar requests share compiled code."""


def rounded_up(count: int, least_step: int = 1) -> int:
    """To three binary digits, which adds less than a quarter, and to a multiple of `least_step`.

    >>> [rounded_up(count, 64) for count in (5, 150, 155, 400, 2100)]
    [64, 192, 192, 448, 2560]
    """
    step = max(2 ** max(count.bit_length() - 3, 0), least_step)
    return -(-count // step) * step
