"""A progress bar over an input."""

import logging
from collections.abc import Iterator

from tqdm import tqdm
from tqdm.contrib.logging import logging_redirect_tqdm

from dcsam_ros.io.events import DetectionEvent, Event, Source


def with_progress(source: Source) -> Iterator[Event]:
    """Yield the source's events. The bar shows only on a terminal."""
    bar = tqdm(total=source.length, unit=" frames", disable=None, leave=False)
    with bar, logging_redirect_tqdm([logging.getLogger("dcsam_ros")]):
        for event in source:
            yield event
            if not isinstance(event, DetectionEvent):
                bar.update()
