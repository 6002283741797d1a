"""Errors and warnings raised by cearegress."""

import sys
import warnings
from collections.abc import Sequence
from types import FrameType


class CEAError(ValueError):
    """Base class of every error that cearegress raises."""


class DataError(CEAError):
    """The data cannot be analysed as they are."""


class FormulaError(CEAError):
    """A formula is malformed or does not suit the data."""


class PlanError(CEAError):
    """A plan cannot be run. ``problems`` holds each key that is at fault, with the cause."""

    def __init__(self, message: str, problems: Sequence[tuple[str, str]] = ()) -> None:
        super().__init__(message)
        self.problems = list(problems)


class ConvergenceError(CEAError):
    """An iterative fit did not reach a solution."""


class KeywordError(CEAError, TypeError):
    """A function was given a keyword that it does not have, or lacks one that it needs."""


class UnavailableError(CEAError, AttributeError):
    """These results do not have that quantity, so ``hasattr`` is False for it."""


class NoLikelihoodError(CEAError, NotImplementedError):
    """The model has no likelihood, or no derivatives of it."""


class CEAWarning(UserWarning):
    """Base class of every warning that cearegress gives."""


class MissingDataWarning(CEAWarning):
    """Rows with missing values were left out."""


class DesignWarning(CEAWarning):
    """The formula or the covariates may not mean what was intended."""


class SuspectValueWarning(CEAWarning):
    """A value is probably not what it is taken for, such as -99 among costs."""


class UnboundedSetWarning(CEAWarning):
    """Two finite limits cannot describe the confidence set of a ratio."""


class BootstrapWarning(CEAWarning):
    """Some replicates failed, or there are too few for the interval."""


class MisfitWarning(CEAWarning):
    """The model's assumptions do not suit the data."""


class CoverageWarning(CEAWarning):
    """Patients are too few, or outcomes too skewed, for the intervals or test asked for."""


class CensoringWarning(CEAWarning):
    """Censoring is heavy, or the method does not suit its kind."""


class OverlapWarning(CEAWarning):
    """Some patients had almost no chance of one arm, or were trimmed for that reason."""


class WeakInstrumentWarning(CEAWarning):
    """The assignment hardly changed the treatment that patients received."""


class FileWarning(CEAWarning):
    """Reading a file needed a guess, or left some lines out."""


class ClusterWarning(CEAWarning):
    """There are few clusters."""


class SamplingWarning(CEAWarning):
    """A Markov chain mixed poorly."""


class StudyWarning(CEAWarning):
    """Some samples of a simulation study could not be analysed."""


def _is_ours(frame: FrameType) -> bool:
    return bool(frame.f_globals.get("__name__", "").partition(".")[0] == "cearegress")


def _checks_keywords(frame: FrameType) -> bool:
    """Whether this is `strict_keywords`, under which an added model's methods count as ours."""
    return _is_ours(frame) and frame.f_code.co_qualname == "strict_keywords.<locals>.checked"


def calling_frame() -> tuple[FrameType, int]:
    """The innermost frame outside this package, and its depth below our caller."""
    frame, depth = sys._getframe(1), 1
    while frame.f_back and (_is_ours(frame) or _checks_keywords(frame.f_back)):
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def warn(message: str, category: type[Warning]) -> str:
    """Warn at the user's own line, and return the message so that summaries can repeat it."""
    warnings.warn(message, category, stacklevel=calling_frame()[1])
    return message
