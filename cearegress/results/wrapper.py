"""The wrapper that gives results pandas labels, as statsmodels' own wrappers do."""

from typing import Any, ClassVar

import pandas as pd
from statsmodels.base.model import LikelihoodResultsWrapper

from cearegress.results import saving
from cearegress.results.post_estimation import PostEstimation


class CEResultsWrapper(LikelihoodResultsWrapper):
    """Labels parameters with pandas, and passes everything else on to the results inside."""

    _wrap_attrs: ClassVar = {
        **dict.fromkeys(("params", "bse", "tvalues", "pvalues"), "columns"),
        "normalized_cov_params": "cov",
    }
    _wrap_methods: ClassVar[dict[str, str]] = {}

    def cov_params(self, *args: Any, **kwargs: Any) -> Any:
        """The covariance of the parameters, or of combinations of them, as in statsmodels."""
        covariance = self._results.cov_params(*args, **kwargs)
        whole = covariance is self._results.cov_params_default
        return self.model.data.wrap_output(covariance.copy(), "cov") if whole else covariance

    def conf_int(self, *args: Any, **kwargs: Any) -> pd.DataFrame:
        return self._results.conf_int(*args, **kwargs)

    conf_int.__doc__ = PostEstimation.conf_int.__doc__

    def save(self, fname: Any, remove_data: bool = False, **kwargs: Any) -> None:
        """Save the results in a form that every later release opens; see `CEResults.save`."""
        self._results.save(fname, remove_data, **kwargs)

    @classmethod
    def load(cls, fname: Any) -> Any:
        """Open saved results; see `CEResults.load`."""
        return saving.read(fname)

    def __repr__(self) -> str:
        return repr(self._results)

    def _repr_html_(self) -> str:
        return self._results._repr_html_()

    def __reduce__(self) -> tuple[Any, ...]:
        return CEResultsWrapper, (self._results,)
