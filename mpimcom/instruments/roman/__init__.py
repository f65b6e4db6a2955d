"""Roman's Wide Field Instrument, and the simulations of it."""
