"""The steps that a recorded calculation is made of. Each reads up to three vectors, a, b and c, and writes one."""

from enum import IntEnum, auto


class Op(IntEnum):
    # Element by element. True is 1 and false is 0.
    MULTIPLY = auto()
    DIVIDE = auto()
    MULTIPLY_ADD = auto()  # a * b + c
    MINIMUM = auto()
    MAXIMUM = auto()
    LESS = auto()
    LESS_EQUAL = auto()
    WHERE = auto()  # b where a is true, and c elsewhere
    ABSOLUTE = auto()
    SQRT = auto()
    EXP = auto()
    EXPM1 = auto()
    LOG = auto()
    LOG1P = auto()
    ERFCX = auto()
    # With single numbers among the inputs.
    FILL = auto()  # a, repeated
    SCALE_SHIFT = auto()  # a * b + c, where b and c are numbers
    SCALE_ADD = auto()  # a * b + c, where b is a number
    DOT = auto()
    # With a table of positions.
    GATHER = auto()
    SUM_BY = auto()
    MAX_BY = auto()
