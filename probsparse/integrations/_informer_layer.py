"""Models that 0.2.0 pickled name this module."""

from .informer.layer import _blank as _blank
