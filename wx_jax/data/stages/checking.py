"""Stage 2, check: impossible values, spikes and stuck sensors become gaps."""

from wx_jax.data.base.layout import Layout
from wx_jax.data.quality import suspects
from wx_jax.data.stages.feeds import Feeds


def check(feeds: Feeds, layout: Layout) -> Feeds:
    """Masks what a live forecast could know to be faulty, with a warning.

    Args:
        feeds: In standard units.
        layout: Has the rules of their variables.
    """
    obs = suspects.control(feeds.obs, "observations", "past", layout.rules)
    sources = {
        source.name: suspects.control(feeds.sources[source.name], "NWP", "range", source.rules)
        for source in layout.nwp_sources
        if source.name in feeds.sources
    }
    return feeds._replace(obs=obs, sources=sources)
