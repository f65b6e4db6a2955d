"""Showing results: pictures, figures and the report page."""
