"""Who an event belongs to, given the merges and erasures that the store has been told of.

The rule is that the store ends as if all events had arrived in order of time. Of two events with the same
time, the one that arrived first counts as earlier.

`lives` says what one merge or erasure does, and `ownership` reads the result for many events at once.
`amending` fits new changes in among the stored ones. `reassigning` then moves the ratings, and `personal` the
rows of other tables.
"""
