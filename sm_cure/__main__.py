"""The quick start: `python -m sm_cure` fits a mixture cure model to the colon cancer trial."""

import pandas as pd

from sm_cure import CureMixture, datasets


def main() -> None:
    colon = datasets.load_colon()
    results = CureMixture.from_formula("Surv(time / 365.25, status) ~ rx", colon).fit()
    arms = list(colon["rx"].cat.categories)
    print(results.summary())
    print("\nCure rate by arm, with 95% intervals")
    print(results.get_prediction(pd.DataFrame({"rx": arms}, index=arms)).summary_frame().round(3))


if __name__ == "__main__":
    main()
