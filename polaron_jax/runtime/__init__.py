"""The host side: devices, budgets, results and files."""
