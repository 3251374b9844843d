"""The HTML report of a backtest: one page that needs no network."""

from lkis_stream.report.report import Report

__all__ = ["Report"]
