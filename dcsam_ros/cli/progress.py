"""A progress bar over an input."""

import logging
import sys
from collections.abc import Iterator

from dcsam_ros.io.events import Event, OdometryEvent, Source, StereoEvent


def with_progress(source: Source) -> Iterator[Event]:
    """Yield the source's events. The bar shows only on a terminal."""
    if not (sys.stderr and sys.stderr.isatty()):
        yield from source
        return
    from tqdm import tqdm
    from tqdm.contrib.logging import logging_redirect_tqdm

    bar = tqdm(total=source.length, unit=" frames", leave=False)
    with bar, logging_redirect_tqdm([logging.getLogger("dcsam_ros")]):
        for event in source:
            yield event
            if isinstance(event, OdometryEvent | StereoEvent):
                bar.update()
