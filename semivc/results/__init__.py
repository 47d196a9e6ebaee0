"""Labels on a fit: results, prediction, tables, plots and storage."""
