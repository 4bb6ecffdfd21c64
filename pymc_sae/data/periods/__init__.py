"""Rounds of a survey. With periods, each area in each period is an area of the `Survey`."""
