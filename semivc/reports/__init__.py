"""Tables and figures, drawn from labelled frames. Nothing here knows a fit."""
