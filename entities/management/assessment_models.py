"""The names under which earlier releases offered the base class of assessment models and its result.

Programs that subclassed it imported them from here. New code imports `AssessmentModel` from
`limanda.entities`.
"""

from limanda.entities.assessment.estimates import AssessmentResult as Finding
from limanda.entities.assessment.models import AssessmentModel

__all__ = ["AssessmentModel", "Finding"]
