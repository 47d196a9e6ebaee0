"""The tags and field names of the file format, apart from the records in memory."""

from semivc.storage.schema import curves, design, fit, formula, outline, shapes

ENTRIES = {
    tag: entry
    for part in (design, formula, outline, curves, shapes, fit)
    for tag, entry in part.ENTRIES.items()
}
