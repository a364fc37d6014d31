"""Where a fit spends its time, and how near that is to the hardware's limit."""
