"""The radio quantities that every map shares: paths, surveys, links and forecasts."""
