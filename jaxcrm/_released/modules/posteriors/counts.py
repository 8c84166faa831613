"""Named by the pickles of versions 0.2 to 0.4."""

from jaxcrm.posteriors.grouped_counts import GroupedCounts as Counts
from jaxcrm.posteriors.grouped_counts import Use
