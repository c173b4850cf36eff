"""How a run is carried out: devices, hosts, budgets, the driver and checkpoints."""
