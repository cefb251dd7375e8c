"""The optimal power flow: devices, objectives and constraints, and the solvers that take them."""
