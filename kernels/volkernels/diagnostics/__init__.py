"""Statistical checks of models and forecasts."""
