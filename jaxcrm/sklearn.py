"""`mixtures.fit` and `factors.fit` as scikit-learn estimators. Nothing else needs scikit-learn."""

import warnings
from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np

from . import factors, mixtures
from .arguments.checks import whole
from .factors.moves import LEARNED
from .inference.diagnostics import Unconverged
from .reporting.caller import warn

try:
    from sklearn.base import (
        BaseEstimator,
        ClassNamePrefixFeaturesOutMixin,
        DensityMixin,
        TransformerMixin,
    )
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.utils import check_array, check_random_state
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        'jaxcrm.sklearn needs scikit-learn. Run: pip install "scikit-learn>=1.6"'
    ) from error

__all__ = ["InfiniteFactors", "InfiniteMixture"]


class _Estimator(BaseEstimator):
    random_state: Any

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _key(self) -> jax.Array:
        return jax.random.key(check_random_state(self.random_state).randint(2**31 - 1))

    def _rows(self, X: Any, reset: bool = False, **checks: Any) -> Any:
        if not reset:
            check_is_fitted(self)
        if hasattr(X, "columns"):  # a frame keeps its names and its types
            return validate_data(self, X, reset=reset, skip_check_array=True)
        return validate_data(
            self, X, reset=reset, dtype=np.float64, ensure_all_finite="allow-nan", **checks
        )

    def _fit(self, function: Callable[..., Any], rows: Any) -> Any:
        """Call a fit without jaxcrm's warning, as `_judge` gives scikit-learn's."""
        options = self.get_params(deep=False)
        del options["random_state"]
        with warnings.catch_warnings(action="ignore", category=Unconverged):
            return function(self._key(), rows, progress=False, **options)

    def _judge(self, doubt: str | None) -> None:
        self.converged_ = doubt is None
        if doubt:
            warn(doubt, ConvergenceWarning)


class InfiniteMixture(DensityMixin, _Estimator):
    """A mixture that finds its own number of clusters, used like `BayesianGaussianMixture`.

    A data frame may have text, categories and gaps, and an array may have NaN. Like that class, it
    has no `aic` or `bic`, as it has no fixed number of parameters.

    Args:
        process: As in `mixtures.fit`, and so are the next five.
        random_state: A seed, a `numpy.random.RandomState`, or None for other draws in each fit.

    Attributes:
        fit_: The `Fit`, whose `describe()` has each cluster's parameters.
        labels_: The training rows' clusters.
        n_components_: The number of those clusters.
        weights_: Their shares of the rows.
        converged_: Whether the chains are seen to agree. If not, a `ConvergenceWarning` says so.
    """

    def __init__(
        self,
        process: Any = None,
        components: Any = None,
        *,
        log_scale: Any = None,
        draws: int = 1000,
        warmup: int | None = None,
        chains: int = 4,
        random_state: Any = None,
    ) -> None:
        self.process, self.components, self.log_scale = process, components, log_scale
        self.draws, self.warmup, self.chains = draws, warmup, chains
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Sample the posterior, and find its best partition. `y` is ignored."""
        self.fit_ = self._fit(mixtures.fit, self._rows(X, reset=True))
        self.labels_ = self.fit_.partition()
        self.weights_ = np.bincount(self.labels_) / len(self.labels_)
        self.n_components_ = len(self.weights_)
        self._judge(self.fit_._draws.doubt())
        return self

    def fit_predict(self, X: Any, y: Any = None) -> np.ndarray:
        """`fit(X).predict(X)`, which for a doubtful row may differ from `labels_`."""
        return self.fit(X).predict(X)

    def predict(self, X: Any) -> np.ndarray:
        """Each row's likeliest cluster."""
        return self.predict_proba(X).argmax(1)

    def predict_proba(self, X: Any) -> np.ndarray:
        """The chance of each cluster, by row."""
        rows = self._rows(X)
        return self.fit_.predict_proba(rows)

    def score_samples(self, X: Any) -> np.ndarray:
        """Each row's log predictive density."""
        rows = self._rows(X)
        return self.fit_.log_density(rows)

    def score(self, X: Any, y: Any = None) -> float:
        """The mean of `score_samples`."""
        return float(self.score_samples(X).mean())

    def sample(self, n_samples: int = 1) -> tuple[Any, np.ndarray]:
        """New rows from the predictive law, and their likeliest clusters."""
        check_is_fitted(self)
        rows = self.fit_.sample(self._key(), whole("n_samples", n_samples, least=1))
        return rows, self.fit_.predict(rows)


class InfiniteFactors(ClassNamePrefixFeaturesOutMixin, TransformerMixin, _Estimator):
    """A factorization that finds its own rank, used like `NMF` or `FactorAnalysis`.

    Args:
        process: As in `factors.fit`, and so are the next four.
        random_state: A seed, a `numpy.random.RandomState`, or None for other starts in each fit.

    Attributes:
        fit_: The `factors.Fit`.
        components_: Of shape (factors, columns). They are `fit_.factors`.
        n_components_: Their number.
        converged_: Whether the factors are settled. If not, a `ConvergenceWarning` says why.
    """

    def __init__(
        self,
        process: Any = None,
        cells: Any = None,
        *,
        known: Any = None,
        discover: bool = True,
        seconds: float | None = None,
        random_state: Any = None,
    ) -> None:
        self.process = process
        self.cells = cells
        self.known = known
        self.discover = discover
        self.seconds, self.random_state = seconds, random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the factors. `y` is ignored."""
        checks = {"ensure_min_features": 2, "ensure_min_samples": 1 + (self.known is None)}
        rows = self._rows(X, reset=True, accept_sparse="csr", **checks)
        self.fit_ = self._fit(factors.fit, rows)
        self.components_ = self.fit_._stored.profiles()
        self.n_components_ = self._n_features_out = len(self.components_)
        self._judge(self.fit_._stored.doubt())
        return self

    def transform(self, X: Any) -> np.ndarray:
        """Each row's usage of each factor."""
        rows = self._rows(X, accept_sparse="csr")
        return self.fit_._usage(rows)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Known factors keep their names. The others are numbered, as those of `NMF` are."""
        numbered = super().get_feature_names_out(input_features)
        stored = self.fit_._stored
        names = np.array([str(name) for name in stored.names], object)
        return np.where(stored.state.sources == LEARNED, numbered, names)

    def inverse_transform(self, X: Any) -> np.ndarray:
        """The mean cells of rows that have this usage."""
        check_is_fitted(self)
        usage = check_array(X, accept_sparse=True, ensure_min_features=0)
        return self.fit_._stored.means(usage)
