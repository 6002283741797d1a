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
        """The covariance of the parameters, or of combinations of them, as in statsmodels.

        Parameters
        ----------
        **kwargs : dict
            statsmodels' keywords, such as ``r_matrix`` for linear combinations or ``column`` for
            some of the parameters. They may also be given by position.

        Examples
        --------
        >>> import cearegress as cea
        >>> trial = cea.datasets.simulate_trial(rng=1)
        >>> res = cea.SURRatioModel.from_formula(
        ...     "cost + qaly ~ arm + age", trial, treatment="arm", control="usual care"
        ... ).fit()
        >>> res.cov_params().shape
        (6, 6)
        """
        covariance = self._results.cov_params(*args, **kwargs)
        whole = covariance is self._results.cov_params_default
        return self.model.data.wrap_output(covariance.copy(), "cov") if whole else covariance

    def conf_int(self, *args: Any, **kwargs: Any) -> pd.DataFrame:
        return self._results.conf_int(*args, **kwargs)

    conf_int.__doc__ = PostEstimation.conf_int.__doc__

    def save(self, fname: Any, remove_data: bool = False, **kwargs: Any) -> None:
        """Save the results in a form that every later release opens.

        Parameters
        ----------
        fname : str, path or binary file
            Where to write the results.
        remove_data : bool, default False
            Leave patient-level values out of the file. These results keep theirs.
        **kwargs : dict
            Passed to `CEResults.save`, which names any keyword that it does not know.

        Examples
        --------
        >>> import cearegress as cea
        >>> trial = cea.datasets.simulate_trial(rng=1)
        >>> res = cea.SURRatioModel.from_formula(
        ...     "cost + qaly ~ arm + age", trial, treatment="arm", control="usual care"
        ... ).fit()
        >>> res.save("results.pkl")
        >>> cea.CEResults.load("results.pkl")
        <SURRatioResults: 600 patients; call summary(wtp=...)>
        """
        self._results.save(fname, remove_data, **kwargs)

    @classmethod
    def load(cls, fname: Any) -> Any:
        """Open saved results. The file is a pickle, so open only files that you trust.

        Parameters
        ----------
        fname : str, path or binary file
            A file that `save` wrote.

        Examples
        --------
        >>> import cearegress as cea
        >>> trial = cea.datasets.simulate_trial(rng=1)
        >>> res = cea.SURRatioModel.from_formula(
        ...     "cost + qaly ~ arm + age", trial, treatment="arm", control="usual care"
        ... ).fit()
        >>> res.save("results.pkl")
        >>> res.load("results.pkl")
        <SURRatioResults: 600 patients; call summary(wtp=...)>
        """
        return saving.read(fname)

    def __repr__(self) -> str:
        return repr(self._results)

    def _repr_html_(self) -> str:
        return self._results._repr_html_()

    def __reduce__(self) -> tuple[Any, ...]:
        return CEResultsWrapper, (self._results,)
