"""Named by the pickles of version 0.3."""

from jaxcrm._released import StoredKept as Kept
