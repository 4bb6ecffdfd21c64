"""Quick regressions and robust summaries, on which the data's rules are built."""
