"""What to measure on a path. Each kind says what it adds up, and how the totals become rows."""
