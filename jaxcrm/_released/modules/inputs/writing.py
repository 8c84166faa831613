"""Named by the pickles of versions 0.3 and 0.4."""

from jaxcrm.tables.writing import PrintedColumns as Columns
