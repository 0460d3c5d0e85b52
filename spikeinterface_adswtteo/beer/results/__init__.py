"""What BEER returns, how sorters compare with it, and how both are stored."""
