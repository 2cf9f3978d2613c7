"""Networks and their demand, from TNTP, GMNS and CSV files, or generated."""
