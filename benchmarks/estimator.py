"""All of scikit-learn's estimator checks. Each new shape of data compiles, so it takes minutes."""

import warnings

from sklearn.utils.estimator_checks import check_estimator

from benchmarks.harness import print_table, save_json
from jaxspec.interop.sklearn import SpectralRegressor

if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    regressor = SpectralRegressor(auto=False, kernel="exponential", options={"max_draws": 20})
    rows = [
        {
            "check": found["check_name"],
            "status": found["status"],
            "why": str(found["exception"])[:150],
        }
        for found in check_estimator(regressor, on_fail=None)
    ]
    print_table(rows)
    save_json("estimator", rows)
