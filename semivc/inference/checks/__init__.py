"""What is doubtful about a fit, and the residuals that show it."""

from collections.abc import Iterator

# A check yields a sentence or two for each doubt, with its cause and the remedy.
Found = Iterator[str]
