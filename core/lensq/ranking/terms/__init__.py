"""The terms of the score. To add one, write its class and list it here."""

from lensq.ranking.terms.content_match import New, NewVector, Tags, Vector
from lensq.ranking.terms.last_click import Last
from lensq.ranking.terms.neighbours import Neighbours
from lensq.ranking.terms.next_item import Next
from lensq.ranking.terms.own import Own
from lensq.ranking.terms.repeats import Again, Habit, Same
from lensq.ranking.terms.taste import Recency, Taste
from lensq.ranking.terms.term import Term
from lensq.ranking.terms.together import Together, TogetherLately
from lensq.ranking.terms.trend import Popular, Trend
from lensq.ranking.terms.two_steps import TwoSteps

TERMS: tuple[type[Term], ...] = (
    *(Taste, Recency, Neighbours, Next, Last, TwoSteps, Together, TogetherLately, Tags, New),
    *(Vector, NewVector, Own, Again, Habit, Same, Trend, Popular),
)
