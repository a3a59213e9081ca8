"""Run the package's own NumPy formulas without Python's overhead.

No likelihood is written twice. The plain code is called once with a stand-in for the parameters (`traced`), which
writes down its arithmetic (`recorder`) as a list of steps on vectors (`steps`). One numba function replays any
such list (`machine`), so numba compiles once and not for each model.
"""
