"""What the market quotes: dates, curves and cash dividends."""
