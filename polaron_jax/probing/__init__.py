"""What is learnt by looking at a model: its range, peaks, kinks and coherent states."""
