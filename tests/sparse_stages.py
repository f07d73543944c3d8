"""Makes a small graph take several stages of the sparse evaluator. Left to itself it would be one dense front."""

from contextlib import contextmanager
from unittest import mock

from jaxdelay.evaluate.sparse import plan
from jaxdelay.evaluate.sparse.schedule import Schedule, Shape, cheapest_stages


@contextmanager
def in_stages(*shapes, up_to=100):
    """Within it, a graph of `up_to` nodes takes two rounds of each shape (pivots, width), and then a core."""
    shapes = shapes or ((1, 4), (2, 8))

    def stages_of(tree, largest_core):
        if len(tree.names) > up_to:
            return cheapest_stages(tree, largest_core)
        schedule = Schedule.empty(tree)
        for shape in shapes:
            schedule = schedule.then(Shape(*shape), most_rounds=2) or schedule
        return schedule.with_core()

    plan._recent_plan.cache_clear()
    with mock.patch.object(plan, "cheapest_stages", stages_of):
        yield
    plan._recent_plan.cache_clear()
