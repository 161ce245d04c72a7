"""Bounds on what one event or request may ask for. docs/reference/settings.md lists them."""

ID_BYTES = 512
TITLE_BYTES = 4096
TAGS_PER_ITEM = 256
NUMBERS_PER_ITEM = 64
TEXTS_PER_ITEM = 32
TEXT_BYTES = 4096
CONTEXT_TAGS = 32
VECTOR_LENGTH = 4096
# The square of a larger value would hide every ordinary rating in a float64 sum.
VALUE_MAGNITUDE = 1e9
REVENUE_MAGNITUDE = 1e15
FUTURE_SECONDS = 86_400
RECORD_BYTES = 4 * 2**20
RECORD_NESTING = 32
EVENTS_PER_RECORD = 50_000

COUNT = 10_000
LIST_LENGTH = 100_000
# Entries in `boost`, in `max_per_tag`, and in one list of [[rules]].
RULES = 256
# The rows of a page, and the entries in a request's `about`, `fields` and `why`.
ROWS = 32
ABOUT = 500
FIELDS = 64
WHY = 100
USERS_PER_CALL = 10_000
# Items and reasons in one answer: count × users × (1 + explain + fields).
ANSWER_ENTRIES = 1_000_000
LABELS = 1_000_000
REQUEST_BYTES = 64 * 2**20
CONCURRENT_REQUESTS = 256

DEAD_LETTERS = 10_000
DEAD_LETTER_BYTES = 128 * 2**20
REQUEST_IDS = 1_000_000
LOG_EVENTS = 10_000_000
# For how many days revenue lines are kept: by default, and at most.
REVENUE_DAYS, MOST_REVENUE_DAYS = 400, 36_500
# How many showings are kept, and how many items of each.
SHOWINGS = 2_000_000
SHOWN_ITEMS = 100
# A click rate is measured on this many of the newest showings of a placement.
CLICK_SHOWINGS = 100_000
PLACEMENT_LENGTH = 2**20
VARIANTS = 16
# How many revisions of each placement are kept.
REVISIONS = 1000
