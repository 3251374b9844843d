"""The trained model, its file and its verdict."""

from lkis_stream.detection.model.model import Model, Result, load

__all__ = ["Model", "Result", "load"]
