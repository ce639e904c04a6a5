"""What a stock is: its growth, recruitment and movement."""
