"""The tags and field names of the file format, apart from the records in memory."""

from semivc.storage.schema import curves, design, fit, formula, shapes

ENTRIES = design.ENTRIES | formula.ENTRIES | curves.ENTRIES | shapes.ENTRIES | fit.ENTRIES
