"""From diagrams to fixed index tensors and one compiled sum. No random numbers."""
