"""What both nodes share: lifecycle, parameters, diagnostics and message conversions."""
