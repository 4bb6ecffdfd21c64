"""Speed and memory, as ratios against baselines in one run. `make bench` runs them."""
