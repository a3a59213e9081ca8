"""One module per study. Each has `run(full: bool, n_jobs: int) -> Section`.

With `full=False` a study is a quick seeded version of itself, whose checks allow for its smaller size.
"""
